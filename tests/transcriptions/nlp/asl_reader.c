/* Read an .nl file with the AMPL Solver Library, and print what it computes as one line of numbers.

   Usage: asl_reader FILE.nl < POINTS

   A point is the variables, and then a weight for the objective and for each constraint. For each
   point, the output has the objective, the constraints, the dense gradient and Jacobian, and the
   dense Hessian of the weighted sum. */

#include "asl_pfgh.h"

static void show(const double *values, int count) {
    for (int k = 0; k < count; k++) printf("%.17g ", values[k]);
}

static double *zeros(int count) { return calloc(count + 1, sizeof(double)); }

int main(int argc, char **argv) {
    ASL *asl = ASL_alloc(ASL_read_pfgh);
    FILE *file = jac0dim(argv[1], strlen(argv[1]));
    pfgh_read(file, ASL_findgroups);
    int n = n_var, m = n_con;
    hesset(1, 0, 1, 0, nlc);
    double *curvature = zeros(sphsetup(-1, 1, 1, 1)), *slopes = zeros(nzc);
    double *x = zeros(n + 1 + m), *rows = zeros(1 + m);
    for (;;) {
        for (int k = 0; k < n + 1 + m; k++)
            if (scanf("%lf", x + k) != 1) return 0;
        double *jacobian = zeros((1 + m) * n), *hessian = zeros(n * n);

        /* Without a place for an error code, the library reports a failure and exits. */
        rows[0] = objval(0, x, NULL);
        conval(x, rows + 1, NULL);
        objgrd(0, x, jacobian, NULL);
        jacval(x, slopes, NULL);
        sphes(curvature, -1, x + n, x + n + 1);

        for (int row = 0; row < m; row++)
            for (cgrad *entry = Cgrad[row]; entry; entry = entry->next)
                jacobian[(1 + row) * n + entry->varno] = slopes[entry->goff];
        for (int column = 0, k = 0; column < n; column++)
            for (; k < sputinfo->hcolstarts[column + 1]; k++)
                hessian[column * n + sputinfo->hrownos[k]] = curvature[k];
        show(rows, 1 + m);
        show(jacobian, (1 + m) * n);
        show(hessian, n * n);
        free(jacobian);
        free(hessian);
    }
}
