// out = a factor[0] weight x + b y.

KERNEL combine(
    Index size, Index components, out_t* out, const x_t* x, const y_t* y, const weight_t* weight,
    const factor_t* factor, double a, double b, const double* numbers
) {
    a = has_factor ? NUMBER(a) * factor[0] : NUMBER(a), b = NUMBER(b);
    FOR_EACH(p, size) {
        const real scale = has_weight ? real(a) * real(weight[p]) : real(a);
        for (Index q = p; q < components * size; q += size)
            out[q] = has_y ? scale * real(x[q]) + real(b) * real(y[q]) : scale * real(x[q]);
    }
}
