"""The bar shows while a call is still compiling, and stays out of logs."""

import sys
import threading

from spmjax import _progress


def test_in_a_notebook_the_bar_appears_before_the_first_result(monkeypatch):
    drawn = threading.Event()

    class Screen:
        def write(self, text):
            if "compiling" in text:
                drawn.set()

        def flush(self):
            pass

    monkeypatch.setattr(_progress, "_DELAY", 0.01)
    monkeypatch.setattr(_progress, "_TICK", 0.02)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    monkeypatch.setattr(sys, "stderr", Screen())
    with _progress.progress_bar(2, "fits", None):
        assert drawn.wait(60)


def test_by_default_nothing_is_written_to_a_file(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_DELAY", 0)
    with _progress.progress_bar(2, "fits", None) as bar:
        bar.update(2)
    assert capsys.readouterr().err == ""
