/* Triangles and tetrahedra. A gradient is held by its MODES coefficients in an orthonormal basis of
 * one degree less, in which a constant coefficient needs no quadrature.
 */

#define TIMES(table, rows, columns, in, out, how) \
    contract((const double *)(table), rows, columns, 1, 1, (const lanes *)(in), (lanes *)(out), how)

/* The traces of u on the facets whose bits are set. */
SHARED void evaluate(const struct batch *b, const lanes *u, int facets, struct trace *traces)
{
    lanes gradient[DIM][MODES];
    TIMES(GRADIENT, DIM * MODES, NODES, u, gradient, SET);
    EACH(f, FACETS) if (facets >> f & 1) {
        lanes nodal[FACET_NODES], flux[MODES], slope[FACET_POINTS];
        EACH(i, FACET_NODES) nodal[i] = u[NODES_OF_FACET[f][i]];
        TIMES(FACET_VALUES[f], FACET_POINTS, FACET_NODES, nodal, traces[f].value, SET);
        if (CONORMAL_POINTS == 1) {
            EACH(m, MODES) {
                flux[m] = ZERO;
                UNROLLED EACH(d, DIM) flux[m] += b->facet[f].conormal[0][d] * gradient[d][m];
            }
            TIMES(FACET_MODES[f], FACET_POINTS, MODES, flux, traces[f].flux, SET);
            continue;
        }
        EACH(q, FACET_POINTS) traces[f].flux[q] = ZERO;
        EACH(d, DIM) {
            TIMES(FACET_MODES[f], FACET_POINTS, MODES, gradient[d], slope, SET);
            EACH(q, FACET_POINTS) traces[f].flux[q] += AT(b->facet[f].conormal, q)[d] * slope[q];
        }
    }
}

/* y = the cell terms of u, and the terms of these facets with the given factors. */
SHARED void integrate(const struct batch *b, const lanes *u, int facets, const struct trace *factors,
                      lanes *y)
{
    lanes gradient[DIM][MODES];
    TIMES(GRADIENT, DIM * MODES, NODES, u, gradient, SET);
    if (METRIC_POINTS == 1 && FACTOR_POINTS == 1) {
        EACH(m, MODES) times_metric(b->metric[0], b->factor[0], &gradient[0][m], MODES);
    } else {
        lanes slopes[DIM][POINTS];
        contract(CELL_MODES[0], POINTS, MODES, DIM, 1, gradient[0], slopes[0], SET);
        EACH(q, POINTS)
            times_metric(AT(b->metric, q), WEIGHTS[q] * AT(b->factor, q), &slopes[0][q], POINTS);
        contract(CELL_MODES[0], MODES, POINTS, DIM, 1, slopes[0], gradient[0], TRANSPOSED);
    }
    EACH(i, NODES) y[i] = ZERO;
    if (REACTION_POINTS) {
        lanes values[POINTS];
        TIMES(VALUES, POINTS, NODES, u, values, SET);
        EACH(q, POINTS) values[q] *= WEIGHTS[q] * AT(b->reaction, q);
        TIMES(VALUES, NODES, POINTS, values, y, TRANSPOSED);
    }
    EACH(f, FACETS) if (facets >> f & 1) {
        lanes nodal[FACET_NODES], flux[MODES], slope[FACET_POINTS];
        TIMES(FACET_VALUES[f], FACET_NODES, FACET_POINTS, factors[f].value, nodal, TRANSPOSED);
        EACH(i, FACET_NODES) y[NODES_OF_FACET[f][i]] += nodal[i];
        if (CONORMAL_POINTS == 1) {
            TIMES(FACET_MODES[f], MODES, FACET_POINTS, factors[f].flux, flux, TRANSPOSED);
            EACH(m, MODES) UNROLLED EACH(d, DIM)
                gradient[d][m] += b->facet[f].conormal[0][d] * flux[m];
            continue;
        }
        EACH(d, DIM) {
            EACH(q, FACET_POINTS) slope[q] = AT(b->facet[f].conormal, q)[d] * factors[f].flux[q];
            TIMES(FACET_MODES[f], MODES, FACET_POINTS, slope, gradient[d], TRANSPOSED | ADD);
        }
    }
    TIMES(GRADIENT, NODES, DIM * MODES, gradient, y, TRANSPOSED | ADD);
}

/* The inverse of a cell's own block, by its factors. L has no units, so single precision will do. */
typedef float singles __attribute__((vector_size(4 * LANES), aligned(4)));

struct smoother {
    lanes reciprocals[NODES];
    singles lower[NODES * (NODES - 1) / 2];
};

INLINE void smooth(const struct smoother *s, const double *unused, lanes *r)
{
#define LOWER(i, j) __builtin_convertvector(s->lower[(i) * ((i) - 1) / 2 + (j)], lanes)
    UNROLLED EACH(i, NODES) {
        lanes sum = r[i];
        UNROLLED EACH(j, i) sum -= LOWER(i, j) * r[j];
        r[i] = sum;
    }
    UNROLLED EACH(i, NODES) r[i] *= s->reciprocals[i];
    UNROLLED for (int i = NODES - 1; i > 0; i--) {
        lanes known = r[i];
        UNROLLED EACH(j, i) r[j] -= LOWER(i, j) * known;
    }
}
