/* The vector of any linear form in a discontinuous function, in one pass over the cells.
 *
 * generated/source.py writes form.h, with the sizes, the tables and a function for each integral.
 * Cells go in batches, one in each lane. For each chunk of batches, the cells ahead leave their
 * traces in a ring; the chunk's facets turn traces into loads; and its cells add these loads to
 * their own integrals. The ring stays in the cache, and the result may overwrite the function.
 */

#include <string.h>

#include "contraction.h"
#include "transposing.h"

#define WORK static __attribute__((aligned(64))) lanes

/* The C library takes over where an argument is beyond the range of a function of vectors. */
#define GUARDED(name, call)                                                   \
    SHARED lanes name##_by_lane(lanes x) { return BY_LANE(l, name(x[l])); }   \
    INLINE lanes any_##name(lanes x)                                          \
    {                                                                         \
        bits in_range = ZERO == ZERO;                                         \
        lanes y = call;                                                       \
        return __builtin_expect(everywhere(in_range), 1) ? y : name##_by_lane(x); \
    }
GUARDED(sin, wave(x, 0, &in_range))
GUARDED(cos, wave(x, 1, &in_range))
GUARDED(exp, exponential(x, &in_range))
GUARDED(log, logarithm(x, &in_range))

/* From a cell's nodes to those of a facet, by a table with `width` entries in each row, or back. */
#define EACH_ENTRY(weights, columns, side, statement)                         \
    UNROLLED EACH(f, FACET_NODES) UNROLLED EACH(k, COUNT(columns[0][0])) {    \
        double weight = weights[side][f][k];                                  \
        int node = columns[side][f][k];                                       \
        UNROLLED EACH(c, COMPONENTS) statement;                               \
    }
#define TRACE(weights, columns, side, u, trace)                               \
    EACH_ENTRY(weights, columns, side, (trace)[c * FACET_NODES + f] = k       \
        ? (trace)[c * FACET_NODES + f] + weight * u[c * NODES + node] : weight * u[c * NODES + node])
#define LIFT(weights, columns, side, load, r)                                 \
    EACH_ENTRY(weights, columns, side, r[c * NODES + node] += weight * (load)[c * FACET_NODES + f])

/* The parts of the vectors that are needed next. They are fetched a few lines at each quadrature
 * point, while the processor has arithmetic to do. So are the next batch's data. */
static const double *upcoming[5];

INLINE void prefetch(int point, int points, int size, const lanes *data, int entries)
{
    int share = (size + points - 1) / points, own = (entries + points - 1) / points;
    UNROLLED EACH(k, COUNT(upcoming)) UNROLLED EACH(i, share)
        __builtin_prefetch(upcoming[k] + (point * share + i) * LANES, 0, 2);
    UNROLLED EACH(i, own) __builtin_prefetch(data + point * own + i, 0, 2);
}

#include "form.h"

#define SIZE (COMPONENTS * NODES)

#if FACETS * LONGEST_ROW <= 128 /* the tables of traces then become part of the code */
#define EACH_SIDE UNROLLED EACH(side, FACETS)
#else
#define EACH_SIDE EACH(side, FACETS)
#endif

/* One batch of facets. Each of its two sides has a row of traces and a row of loads. */
struct job {
    int32_t integral, batch, sides, turn, traces[2][LANES], loads[2][LANES];
};

/* generated/operator.py fills this. */
struct operator {
    int64_t cells, ghosts, chunk, ring;  /* the last two in batches */
    const int32_t *ahead, *last_job;     /* by chunk */
    const struct job *jobs;
    const int (*turns)[LONGEST_ROW];     /* the second side's entries in the order of the first's */
    const lanes *const *data;            /* by integral, and last those of the inverse mass */
    const double *constants, *ghost_values;
    lanes *values;
    double *traces, *loads;
};

/* out = a base + b x + c (the form's vector) */
struct update {
    double *out;
    const double *base;
    double a, b, c;
};

static void load_batch(const struct operator *o, const double *x, int64_t left, int64_t slot)
{
    static double filled[LANES * SIZE];
    WORK trace[LONGEST_ROW];
    lanes *u = o->values + slot * SIZE;
    if (left < LANES) {
        EACH(l, LANES) memcpy(filled + l * SIZE, x + l % left * SIZE, sizeof(double[SIZE]));
        x = filled;
    }
    gather(x, 0, SIZE, SIZE, PLACES, u);
    EACH_SIDE {
        take_traces(side, u, trace);
        scatter(o->traces + (slot * LANES * FACETS + side) * TRACE_ROW, 0, FACETS * TRACE_ROW,
                TRACE_ROW, 0, trace, 0);
    }
}

static void on_facets(const struct operator *o, const struct job *job)
{
    WORK in[2][LONGEST_ROW], out[2][LONGEST_ROW];
    const int *turn = o->turns[job->turn];
    gather(o->traces, job->traces[0], TRACE_ROW, TRACE_ROW, 0, in[0]);
    if (job->sides == 2)
        gather(o->traces, job->traces[1], TRACE_ROW, TRACE_ROW, turn, in[1]);
    facet_integral(job->integral, o->data[job->integral], job->batch, in[0], out[0]);
    scatter(o->loads, job->loads[0], LOAD_ROW, LOAD_ROW, 0, out[0], 1);
    if (job->sides == 2)
        scatter(o->loads, job->loads[1], LOAD_ROW, LOAD_ROW, turn, out[1], 1);
}

static const double *on_cells(const struct operator *o, int64_t batch, int inverse)
{
    WORK r[SIZE], load[LONGEST_ROW], result[SIZE];
    int64_t slot = batch % o->ring;
    double *loads = o->loads + slot * LANES * FACETS * LOAD_ROW;
    cell_integrals(o->data, batch, o->values + slot * SIZE, r);
    EACH_SIDE {
        gather(loads + side * LOAD_ROW, 0, FACETS * LOAD_ROW, LOAD_ROW, 0, load);
        add_loads(side, load, r);
    }
    memset(loads, 0, sizeof(double[LANES * FACETS]) * LOAD_ROW);
    if (inverse)
        invert_mass(o->data[INTEGRALS], batch, r);
    scatter((double *)result, 0, SIZE, SIZE, PLACES, r, 0);
    return (const double *)result;
}

#define AT(array) (*(lanes *)(array + i))

static void update(struct update u, int64_t first, int count, const double *x, const double *k)
{
    double *out = u.out + first;
    const double *base = u.base + first;
    int i = 0;
    if (u.a == 1 && u.b == 0)
        for (; i + LANES <= count; i += LANES)
            AT(out) = AT(base) + u.c * AT(k);
    for (; i + LANES <= count; i += LANES)
        AT(out) = u.a * AT(base) + u.b * AT(x) + u.c * AT(k);
    for (; i < count; i++)
        out[i] = u.a * base[i] + u.b * x[i] + u.c * k[i];
}

/* With `inverse`, the vector is multiplied by the inverse mass. Only the last update may write x. */
void apply(const struct operator *o, const double *x, int inverse, int count, const struct update *updates)
{
    int64_t batches = (o->cells + LANES - 1) / LANES, loaded = 0, job = 0;
    find_uniform_values(o->constants);
    for (int64_t first = 0; first < o->ghosts; first += LANES)
        load_batch(o, o->ghost_values + first * SIZE, o->ghosts - first, o->ring + first / LANES);
    for (int64_t batch = 0; batch < batches; batch++) {
        int64_t chunk = batch / o->chunk, first = batch * LANES, left = o->cells - first;
        for (; loaded < o->ahead[chunk]; loaded++)
            load_batch(o, x + loaded * LANES * SIZE, o->cells - loaded * LANES, loaded % o->ring);
        for (; job < o->last_job[chunk]; job++)
            on_facets(o, o->jobs + job);
        upcoming[0] = x + (loaded + batch % o->chunk) * LANES * SIZE;
        EACH(i, 2) {
            upcoming[1 + i] = updates[i % count].base + first * SIZE;
            upcoming[3 + i] = updates[i % count].out + first * SIZE;
        }
        const double *k = on_cells(o, batch, inverse);
        EACH(i, count)
            update(updates[i], first * SIZE, (left < LANES ? left : LANES) * SIZE, x + first * SIZE, k);
    }
}
