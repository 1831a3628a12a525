/* What the kernels of all cells share. Each number is a vector, with one cell in each lane.
 *
 * The names in capitals are sizes and tables of the reference cell, from reference.py.
 */

#include "contraction.h"

/* A coefficient has an entry for each point, or one for all of them. */
#define AT(array, q) (array)[COUNT(array) > 1 ? (q) : 0]

/* Gradients are those on the reference cell. coefficients.py fills this. */
struct batch {
    lanes metric[METRIC_POINTS][DIM * (DIM + 1) / 2]; /* K∇u·∇v dx is factor ∇u·(metric ∇v) */
    lanes factor[FACTOR_POINTS];
    lanes reaction[REACTION_POINTS];
    struct {
        lanes conormal[CONORMAL_POINTS][DIM]; /* this side's part of {K∇u·n} ds */
        lanes share[SHARE_POINTS];            /* is share conormal·∇u */
        lanes penalty[PENALTY_POINTS];        /* without σ */
        lanes robin[ROBIN_POINTS];
    } facet[FACETS];
};

/* u and conormal·∇u at a facet's points, or the factors of v and conormal·∇v there. */
struct trace {
    lanes value[FACET_POINTS], flux[FACET_POINTS];
};

/* Multiply the vector g[0], g[stride], ... by the weight and the metric, whose lower half is kept. */
INLINE void times_metric(const lanes *metric, lanes weight, lanes *g, int stride)
{
    lanes in[DIM];
    UNROLLED EACH(d, DIM) in[d] = weight * g[d * stride];
    UNROLLED EACH(d, DIM) {
        lanes sum = ZERO;
        UNROLLED EACH(e, DIM)
            sum += metric[d > e ? d * (d + 1) / 2 + e : e * (e + 1) / 2 + d] * in[e];
        g[d * stride] = sum;
    }
}

/* L D Lᵀ in place, with 1/D on the diagonal. Returns whether every lane is positive definite. */
SHARED int factorise(int size, lanes (*a)[NODES])
{
    lanes row[NODES];
    int positive = 1;
    EACH(i, size) {
        lanes pivot = a[i][i];
        EACH(j, i) {
            lanes sum = a[i][j];
            EACH(k, j) sum -= row[k] * a[j][k];
            row[j] = sum;
            a[i][j] = sum * a[j][j];
            pivot -= sum * a[i][j];
        }
        EACH(l, LANES) positive &= pivot[l] > 0;
        if (!positive)
            return 0;
        a[i][i] = 1 / pivot;
    }
    return 1;
}
