/* Quadrilaterals and hexahedra, by sum factorisation. Nodes and points are in lexicographic order.
 *
 * A line has LINE nodes, CELL_LINE points in the cell and FACET_LINE on a facet. There are no fewer
 * points than nodes, so derivatives are taken from the values at the points.
 */

#define POWER(n, d) ((d) == 0 ? 1 : (d) == 1 ? (n) : (d) == 2 ? (n) * (n) : (n) * (n) * (n))
#define FACET_NODES POWER(LINE, DIM - 1)

/* The table in each of the directions. */
INLINE void across(const double *table, int rows, int columns, int dims, const lanes *in,
                   lanes *out, int how)
{
    lanes once[POINTS + FACET_POINTS], twice[POINTS];
    contract(table, rows, columns, POWER(columns, dims - 1), 1, in, dims == 1 ? out : once, how);
    if (dims > 1)
        contract(table, rows, columns, POWER(columns, dims - 2), rows, once,
                 dims == 2 ? out : twice, how);
    if (dims > 2)
        contract(table, rows, columns, 1, rows * rows, twice, out, how);
}

/* The square table in direction d alone. */
INLINE void along(const double *table, int size, int dims, int d, const lanes *in, lanes *out,
                  int how)
{
    contract(table, size, size, POWER(size, d), POWER(size, dims - 1 - d), in, out, how);
}

SHARED void to_facet_points(const lanes *nodal, lanes *values)
{
    across(FACET_VALUES[0], FACET_LINE, LINE, DIM - 1, nodal, values, SET);
}

SHARED void from_facet_points(const lanes *values, lanes *nodal)
{
    across(FACET_VALUES[0], LINE, FACET_LINE, DIM - 1, values, nodal, TRANSPOSED);
}

/* The traces of u on the facets whose bits are set. */
SHARED void evaluate(const struct batch *b, const lanes *u, int facets, struct trace *traces)
{
    EACH(f, FACETS) if (facets >> f & 1) {
        lanes nodal[FACET_NODES], slope[FACET_POINTS];
        int normal = AXIS_OF_FACET[f];
        EACH(i, FACET_NODES) nodal[i] = u[NODES_OF_FACET[f][i]];
        to_facet_points(nodal, traces[f].value);
        EACH(i, FACET_NODES) {
            lanes sum = ZERO;
            UNROLLED EACH(j, LINE) sum += END_SLOPES[f][j] * u[NODES_OF_FACET[f][i] + j * INWARDS[f]];
            nodal[i] = sum;
        }
        to_facet_points(nodal, slope);
        EACH(q, FACET_POINTS) traces[f].flux[q] = AT(b->facet[f].conormal, q)[normal] * slope[q];
        UNROLLED EACH(t, DIM - 1) {
            along(FACET_SLOPES[0], FACET_LINE, DIM - 1, t, traces[f].value, slope, SET);
            EACH(q, FACET_POINTS)
                traces[f].flux[q] += AT(b->facet[f].conormal, q)[t + (t >= normal)] * slope[q];
        }
    }
}

/* y = the cell terms of u, and the terms of these facets with the given factors. */
SHARED void integrate(const struct batch *b, const lanes *u, int facets, const struct trace *factors,
                      lanes *y)
{
    lanes values[POINTS], slopes[DIM][POINTS];
    across(VALUES[0], CELL_LINE, LINE, DIM, u, values, SET);
    UNROLLED EACH(d, DIM) along(SLOPES[0], CELL_LINE, DIM, d, values, slopes[d], SET);
    EACH(q, POINTS) {
        times_metric(AT(b->metric, q), WEIGHTS[q] * AT(b->factor, q), &slopes[0][q], POINTS);
        if (REACTION_POINTS)
            values[q] *= WEIGHTS[q] * AT(b->reaction, q);
    }
    UNROLLED EACH(d, DIM)
        along(SLOPES[0], CELL_LINE, DIM, d, slopes[d], values,
              TRANSPOSED | (d || REACTION_POINTS ? ADD : SET));
    across(VALUES[0], LINE, CELL_LINE, DIM, values, y, TRANSPOSED);

    EACH(f, FACETS) if (facets >> f & 1) {
        lanes nodal[FACET_NODES], value[FACET_POINTS], slope[FACET_POINTS];
        int normal = AXIS_OF_FACET[f];
        EACH(q, FACET_POINTS) value[q] = factors[f].value[q];
        UNROLLED EACH(t, DIM - 1) {
            EACH(q, FACET_POINTS)
                slope[q] = AT(b->facet[f].conormal, q)[t + (t >= normal)] * factors[f].flux[q];
            along(FACET_SLOPES[0], FACET_LINE, DIM - 1, t, slope, value, TRANSPOSED | ADD);
        }
        from_facet_points(value, nodal);
        EACH(i, FACET_NODES) y[NODES_OF_FACET[f][i]] += nodal[i];
        EACH(q, FACET_POINTS) slope[q] = AT(b->facet[f].conormal, q)[normal] * factors[f].flux[q];
        from_facet_points(slope, nodal);
        EACH(i, FACET_NODES) UNROLLED EACH(j, LINE)
            y[NODES_OF_FACET[f][i] + j * INWARDS[f]] += END_SLOPES[f][j] * nodal[i];
    }
}

/* A cell's own block is nearly diagonal in the products of a line's eigenfunctions. */
struct smoother {
    lanes reciprocals[NODES];
};

INLINE void smooth(const struct smoother *s, const double *eigenfunctions, lanes *r)
{
    lanes modal[NODES];
    across(eigenfunctions, LINE, LINE, DIM, r, modal, TRANSPOSED);
    EACH(i, NODES) modal[i] *= s->reciprocals[i];
    across(eigenfunctions, LINE, LINE, DIM, modal, r, SET);
}
