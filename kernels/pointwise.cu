// A formula of neko_py/backends/pointwise.py, whose operations PROGRAM spells out for point p.

KERNEL pointwise(
    Index size, out0_t* out0, out1_t* out1, const in0_t* in0, const in1_t* in1, const in2_t* in2,
    const in3_t* in3, const in4_t* in4, const in5_t* in5, const in6_t* in6, const in7_t* in7,
    double c0, double c1, double c2, double c3, double c4, double c5, double c6, double c7,
    double c8, double c9, double c10, double c11, const double* numbers
) {
    FOR_EACH(p, size) { PROGRAM }
}
