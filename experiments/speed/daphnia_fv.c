/* Speed baseline: the unit Daphnia model, hand-written for one model and one grid.
 * Finite volumes (MC limiter), Heun steps, one ensemble member per loop iteration, double precision.
 *
 *   gcc -O3 -march=native -ffast-math -fopenmp -DN=CELLS daphnia_fv.c -o daphnia_fv -lm
 *   ./daphnia_fv MEMBERS STEPS DT
 *
 * Member m has a from 0.6 to 0.9 and mu from 0.05 to 0.15, both evenly spaced.
 * Prints the best of five wall times in seconds, then each member's final food density.
 */
#include <math.h>
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>

#ifndef N
#define N 256
#endif
static const double h = 1.0 / N;

static inline double rhs(const double *restrict u, double food, double a, double mu,
                         double *restrict du) {
  double fed = food / (1 + food), area = 0, flux[N + 1];
  for (int i = 0; i < N; i++) area += (i + 0.5) * h * (i + 0.5) * h * u[i] * h;
  flux[0] = a * fed * area;
  flux[1] = fmax(fed - h, 0) * u[0];
  flux[N] = 0;
  for (int i = 1; i < N - 1; i++) {
    double left = u[i] - u[i - 1], right = u[i + 1] - u[i], mid = 0.5 * (left + right);
    double slope = fmax(0, fmin(fmin(2 * left, 2 * right), mid)) +
                   fmin(0, fmax(fmax(2 * left, 2 * right), mid));
    flux[i + 1] = fmax(fed - (i + 1) * h, 0) * (u[i] + 0.5 * slope);
  }
  for (int i = 0; i < N; i++) du[i] = (flux[i] - flux[i + 1]) / h - mu * u[i];
  return 0.5 * food * (1 - food / 3) - fed * area;
}

static double simulate(double a, double mu, int steps, double dt) {
  double u[N], v[N], du[N], food = 3;
  for (int i = 0; i < N; i++) u[i] = exp(-8 * pow((i + 0.5) * h, 3));
  for (int n = 0; n < steps; n++) {
    double guess = food + dt * rhs(u, food, a, mu, du);
    for (int i = 0; i < N; i++) v[i] = u[i] + dt * du[i];
    food = 0.5 * (food + guess + dt * rhs(v, guess, a, mu, du));
    for (int i = 0; i < N; i++) u[i] = 0.5 * (u[i] + v[i] + dt * du[i]);
  }
  return food;
}

int main(int argc, char **argv) {
  if (argc != 4 || atoi(argv[1]) < 2) return fprintf(stderr, "usage: MEMBERS STEPS DT\n"), 2;
  int members = atoi(argv[1]), steps = atoi(argv[2]);
  double dt = atof(argv[3]), best = 1e30, *food = malloc(members * sizeof *food);
  for (int run = 0; run < 5; run++) {
    double start = omp_get_wtime();
#pragma omp parallel for
    for (int m = 0; m < members; m++) {
      double s = (double)m / (members - 1);
      food[m] = simulate(0.6 + 0.3 * s, 0.05 + 0.1 * s, steps, dt);
    }
    best = fmin(best, omp_get_wtime() - start);
  }
  printf("%.6f\n", best);
  for (int m = 0; m < members; m++) printf("%.12f\n", food[m]);
  return 0;
}
