/* The interior penalty operator of −div(K∇u) + cu, and the pieces of its preconditioner.
 *
 * With n pointing out of a cell, that cell's test functions get on each of its facets
 *
 *     −{K∇u·n} v + ε {K∇v·n} [u] + (σ penalty + robin) [u] v.
 *
 * Every cell writes only its own rows. So its traces are computed a little ahead, into a ring that
 * stays in the processor's cache, from which its neighbours read them.
 */

#include <stddef.h>

#include "reference.h"
#include "lanes.h"
#if SIMPLEX
#include "simplex.h"
#else
#include "tensor.h"
#endif

#define ALL ((1 << FACETS) - 1)

/* The owned cells' batches come first and then the ghosts', each filled up with repeats. */
struct operator {
    int64_t cells, batches, ghost_batches;
    double sigma, epsilon;
    const struct batch *data;
    const int32_t (*starts)[LANES];         /* of each cell's unknowns, among the owned or the ghosts */
    const int32_t *slots;                   /* of each batch's traces; slot 0 stays zero */
    const int32_t *ahead;                   /* how many batches' traces each one needs */
    const int64_t (*twins)[FACETS][LANES];  /* the place of the neighbour's first number, or 0 */
    const uint8_t (*turns)[FACETS][LANES];  /* the row of ORDERS for the neighbour's points */
    const uint8_t *exterior;                /* a bit for each facet that some lane has on the boundary */
    struct trace (*traces)[FACETS];
};

INLINE void load(const double *x, const int32_t *starts, lanes *u)
{
    UNROLLED EACH(i, NODES) u[i] = BY_LANE(l, x[starts[l] + NODE[i]]);
}

INLINE void store(const lanes *y, const int32_t *starts, double *x)
{
    EACH(l, LANES) UNROLLED EACH(i, NODES) x[starts[l] + NODE[i]] = ((double *)y)[i * LANES + l];
}

/* Ask early for what a later batch will read, if it is small enough to stay in the cache. */
INLINE void fetch(const void *start, int bytes)
{
    for (int offset = 0; offset < bytes && bytes <= 16384; offset += 64)
        __builtin_prefetch((const char *)start + offset, 0, 2);
}

INLINE int filled(const struct operator *op, int64_t batch)
{
    return op->cells - batch * LANES < LANES ? op->cells - batch * LANES : LANES;
}

INLINE lanes jump_factor(const struct operator *op, const struct batch *b, int f, int q)
{
    lanes factor = op->sigma * AT(b->facet[f].penalty, q);
    return ROBIN_POINTS ? factor + AT(b->facet[f].robin, q) : factor;
}

static void prepare(const struct operator *op, int64_t batch, const double *x)
{
    const struct batch *b = op->data + batch;
    struct trace *traces = op->traces[op->slots[batch]];
    lanes u[NODES];
    fetch(b + 2, sizeof *b);
    load(x, op->starts[batch], u);
    evaluate(b, u, ALL, traces);
    EACH(f, FACETS) EACH(q, FACET_POINTS) traces[f].flux[q] *= AT(b->facet[f].share, q);
}

/* The neighbours' traces at the batch's own points. Returns its own traces. */
INLINE const struct trace *meet(const struct operator *op, int64_t batch, const double *x,
                                const double *ghosts, struct trace *other)
{
    for (int64_t ghost = 0; !batch && ghost < op->ghost_batches; ghost++)
        prepare(op, op->batches + ghost, ghosts);
    for (int64_t next = batch ? op->ahead[batch - 1] : 0; next < op->ahead[batch]; next++)
        prepare(op, next, x);
    EACH(f, FACETS) EACH(l, LANES) {
        const double *twin = (const double *)op->traces + op->twins[batch][f][l];
        const int *order = ORDERS[op->turns[batch][f][l]];
        UNROLLED EACH(q, FACET_POINTS) {
            const double *point = twin + order[q] * LANES;
            ((double *)other[f].value)[q * LANES + l] = point[0];
            ((double *)other[f].flux)[q * LANES + l] = point[FACET_POINTS * LANES];
        }
    }
    return op->traces[op->slots[batch]];
}

/* y = A x */
void apply(const struct operator *op, const double *x, const double *ghosts, double *y)
{
    for (int64_t batch = 0; batch < op->batches; batch++) {
        const struct batch *b = op->data + batch;
        struct trace other[FACETS];
        lanes u[NODES], result[NODES];
        load(x, op->starts[batch], u);
        const struct trace *own = meet(op, batch, x, ghosts, other);
        EACH(f, FACETS) EACH(q, FACET_POINTS) {
            lanes jump = own[f].value[q] - other[f].value[q];
            lanes flux = own[f].flux[q] - other[f].flux[q];
            other[f].value[q] = FACET_WEIGHTS[q] * (jump_factor(op, b, f, q) * jump - flux);
            other[f].flux[q] = FACET_WEIGHTS[q] * op->epsilon * AT(b->facet[f].share, q) * jump;
        }
        integrate(b, u, ALL, other, result);
        store(result, op->starts[batch], y);
    }
}

/* Each cell's half of ∫ σ penalty [x]² over its interior facets. */
void jump_energies(const struct operator *op, const double *x, const double *ghosts, lanes *energies)
{
    for (int64_t batch = 0; batch < op->batches; batch++) {
        struct trace other[FACETS];
        const struct trace *own = meet(op, batch, x, ghosts, other);
        EACH(f, FACETS) {
            lanes sum = ZERO;
            EACH(q, FACET_POINTS) {
                lanes jump = own[f].value[q] - other[f].value[q];
                sum += FACET_WEIGHTS[q] * AT(op->data[batch].facet[f].penalty, q) * jump * jump;
            }
            EACH(l, LANES) energies[batch][l] += op->twins[batch][f][l] ? op->sigma / 2 * sum[l] : 0;
        }
    }
}

/* The symmetric part of the cells' own blocks. Between continuous functions the terms of interior
 * facets cancel, and are left out.
 */
static void apply_alone(const struct operator *op, int64_t batch, int continuous, const lanes *u,
                        lanes *y)
{
    const struct batch *b = op->data + batch;
    int facets = continuous ? op->exterior[batch] : ALL;
    struct trace traces[FACETS];
    if (facets)
        evaluate(b, u, facets, traces);
    EACH(f, FACETS) if (facets >> f & 1) {
        lanes counts = ZERO;
        EACH(l, LANES) counts[l] = !continuous || !op->twins[batch][f][l];
        EACH(q, FACET_POINTS) {
            lanes value = traces[f].value[q], weight = FACET_WEIGHTS[q] * counts;
            lanes share = (op->epsilon - 1) / 2 * AT(b->facet[f].share, q);
            traces[f].value[q] = weight * (jump_factor(op, b, f, q) * value + share * traces[f].flux[q]);
            traces[f].flux[q] = weight * share * value;
        }
    }
    integrate(b, u, facets, traces, y);
}

/* y += A x in the continuous space with these nodes. */
void apply_continuous(const struct operator *op, const int32_t (*nodes)[NODES], const double *x,
                      double *y)
{
    for (int64_t batch = 0; batch < op->batches; batch++, nodes += LANES) {
        lanes u[NODES], result[NODES];
        int count = filled(op, batch);
        fetch(op->data + batch + 2, offsetof(struct batch, facet));
        UNROLLED EACH(i, NODES) u[i] = BY_LANE(l, x[nodes[l < count ? l : 0][NODE[i]]]);
        apply_alone(op, batch, 1, u, result);
        EACH(l, count) UNROLLED EACH(i, NODES)
            y[nodes[l][NODE[i]]] += ((double *)result)[i * LANES + l];
    }
}

/* Each cell's matrix in the continuous space of degree 1. */
void linear_matrices(const struct operator *op, double (*matrices)[VERTICES][VERTICES])
{
    for (int64_t batch = 0; batch < op->batches; batch++, matrices += LANES) EACH(j, VERTICES) {
        lanes u[NODES], y[NODES], column[VERTICES];
        EACH(i, NODES) u[i] = ZERO + LINEAR[j][i];
        apply_alone(op, batch, 1, u, y);
        contract(LINEAR[0], VERTICES, NODES, 1, 1, y, column, SET);
        EACH(l, filled(op, batch)) EACH(i, VERTICES) matrices[l][j][i] = column[i][l];
    }
}

/* The transpose of the continuous space's embedding, added to `coarse`. */
void to_continuous(const struct operator *op, const int32_t (*nodes)[NODES], const double *r,
                   double *coarse)
{
    for (int64_t cell = 0; cell < op->cells; cell++) {
        const double *own = r + op->starts[cell / LANES][cell % LANES];
        UNROLLED EACH(i, NODES) coarse[nodes[cell][i]] += own[i];
    }
}

/* z = block Jacobi of r, plus the continuous correction. */
void correct(const struct operator *op, const int32_t (*nodes)[NODES],
             const struct smoother *smoothers, const double *eigenfunctions, const double *r,
             const double *correction, double *z)
{
    for (int64_t batch = 0; batch < op->batches; batch++, nodes += LANES) {
        lanes u[NODES];
        fetch(smoothers + batch + 2, sizeof *smoothers);
        load(r, op->starts[batch], u);
        smooth(smoothers + batch, eigenfunctions, u);
        EACH(l, filled(op, batch)) UNROLLED EACH(i, NODES)
            z[op->starts[batch][l] + NODE[i]] =
                ((double *)u)[i * LANES + l] + correction[nodes[l][NODE[i]]];
    }
}

#if SIMPLEX
/* Returns whether all blocks are positive definite. */
int factorise_blocks(const struct operator *op, lanes (*block)[NODES], struct smoother *smoothers)
{
    for (int64_t batch = 0; batch < op->batches; batch++) {
        lanes u[NODES];
        EACH(j, NODES) {
            EACH(i, NODES) u[i] = ZERO + (double)(i == j);
            apply_alone(op, batch, 0, u, block[j]);
        }
        if (!factorise(NODES, block))
            return 0;
        singles *lower = smoothers[batch].lower;
        EACH(i, NODES) {
            smoothers[batch].reciprocals[i] = block[i][i];
            EACH(j, i) *lower++ = __builtin_convertvector(block[i][j], singles);
        }
    }
    return 1;
}
#endif

/* Both forms vanish on constants, which leaving out the last node removes. */
static int bounds(double constant, lanes (*work)[NODES][NODES])
{
    EACH(i, NODES - 1) EACH(j, i + 1) work[2][i][j] = constant * work[0][i][j] - work[1][i][j];
    return factorise(NODES - 1, work[2]);
}

/* The least C, from above, with Σ_F ∫ penalty (conormal·∇v)² ≤ C ∫ K∇v·∇v on each cell, or −1 if
 * there is none. Most batches only confirm the largest so far, by one factorisation.
 */
double trace_constant(int64_t batches, const struct batch *data, lanes (*work)[NODES][NODES])
{
    double high = 1e-100;
    for (const struct batch *b = data; b < data + batches; b++) {
        EACH(j, NODES - 1) {
            lanes u[NODES];
            struct trace traces[FACETS];
            EACH(i, NODES) u[i] = ZERO + (double)(i == j);
            integrate(b, u, 0, traces, work[0][j]);
            evaluate(b, u, ALL, traces);
            EACH(f, FACETS) EACH(q, FACET_POINTS) {
                traces[f].value[q] = ZERO;
                traces[f].flux[q] *= FACET_WEIGHTS[q] * AT(b->facet[f].penalty, q);
            }
            u[j] = ZERO;
            integrate(b, u, ALL, traces, work[1][j]);
        }
        double low = high;
        for (double growth = 1 + 1e-3; !bounds(high, work); growth *= growth) {
            low = high;
            if (growth > 1e120)
                return -1;
            high *= growth;
        }
        while (high > low * (1 + 1e-10)) {
            double middle = __builtin_sqrt(low * high);
            *(bounds(middle, work) ? &high : &low) = middle;
        }
        high = high > low ? high * (1 + 1e-10) : high; /* so that cells of this shape pass */
    }
    return high;
}
