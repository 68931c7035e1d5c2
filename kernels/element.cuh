// Element kernels. A block works on SLOTS elements. Each has a plane of threads (i, j) for every
// component c, which marches through the index k with its column of values in registers.

// In 2-D an element is one plane deep, and has no derivative and no facets along t.
constexpr bool IS_3D = DEPTH > 1;
constexpr int DIMENSION = IS_3D ? 3 : 2, POINTS = DEPTH * N * N;
constexpr int FACET_POINTS = 2 * DIMENSION * DEPTH * N;

template <int SIDE, int PLANES = 1>
struct Thread {
    const int i = threadIdx.x % SIDE;
    const int j = threadIdx.x / SIDE % SIDE;
    const int c = threadIdx.x / (SIDE * SIDE) % PLANES;
    const int slot = threadIdx.x / (SIDE * SIDE * PLANES);
    const int ij = threadIdx.x % (SIDE * SIDE);
};

// A slot beyond the last element must still reach every barrier. It reads the last element
// again, and writes nothing.
struct Element {
    const bool exists;
    const Index index;
    DEVICE Element(Index wanted, Index count)
        : exists(wanted < count), index(exists ? wanted : count - 1) {}
};

// The geometric factors of one element. An affine element has step 0: all its points read one
// value. Tables are not __restrict__: the compiler would then load a whole column of them ahead,
// and spill.
template <typename T>
struct Factors {
    const T* values;
    const int stride, step;
    DEVICE Factors(const T* table, const Index* layout, Index e)
        : values(table + layout[3 * e]),
          stride(int(layout[3 * e + 1])),
          step(int(layout[3 * e + 2])) {}
    DEVICE T operator()(int quantity, int point) const {
        // Hidden from the compiler, which would work out all offsets ahead and spill them.
        int row = stride;
#ifdef __HIP__
        asm volatile("" : "+v"(row), "+v"(point));
#else
        asm volatile("" : "+r"(row), "+r"(point));
#endif
        return values[unsigned(quantity * row + point * step)];
    }
};

template <typename T, typename S>
DEVICE void copy_to_shared(T* target, const S* source, int count) {
    for (int p = threadIdx.x; p < count; p += THREADS) target[p] = source[p];
}

// The derivative matrix and its transpose. Neighbouring threads read neighbouring values of one
// or the other, so that there is no bank conflict.
struct Derivative {
    real matrix[N][N], transposed[N][N];

    template <typename S>
    DEVICE void load(const S* matrices) {
        copy_to_shared(&matrix[0][0], matrices, N * N);
        copy_to_shared(&transposed[0][0], matrices + N * N, N * N);
        __syncthreads();
    }

    // du/dr, du/ds and du/dt at the point (i, j, k), from its plane and its column.
    DEVICE void slopes(
        real (&du)[3], const real (&plane)[N][N], const real (&column)[DEPTH], int i, int j, int k
    ) const {
        du[0] = du[1] = du[2] = 0;
#pragma unroll
        for (int l = 0; l < N; ++l) {
            du[0] += transposed[l][i] * plane[j][l];
            du[1] += transposed[l][j] * plane[l][i];
            if constexpr (IS_3D) du[2] += matrix[k][l] * column[l];
        }
    }

    // The transpose of `slopes`: adds what the fluxes of plane k give to the column at (i, j).
    DEVICE void add_transposed(
        real (&column)[DEPTH], const real (&along_r)[N][N], const real (&along_s)[N][N], real along_t,
        int i, int j, int k
    ) const {
#pragma unroll
        for (int l = 0; l < N; ++l) {
            column[k] += matrix[l][i] * along_r[j][l];
            column[k] += matrix[l][j] * along_s[l][i];
            if constexpr (IS_3D) column[l] += matrix[k][l] * along_t;
        }
    }
};

// J du/dx_axis from the slopes, with the cofactors J dr_a/dx_i at 3 a + i.
DEVICE double along_axis(const Factors<double>& g, int point, const real (&du)[3], int axis) {
    return g(axis, point) * du[0] + g(3 + axis, point) * du[1] + g(6 + axis, point) * du[2];
}

// J u . grad r_a.
DEVICE double contravariant(const Factors<double>& g, int point, const double (&u)[3], int a) {
    return g(3 * a, point) * u[0] + g(3 * a + 1, point) * u[1] + g(3 * a + 2, point) * u[2];
}

// The point (i, j, k) on a facet across direction a: its place among the element's facets,
// and the sign of the outward direction, which is 0 if it lies on neither facet.
struct FacetPoint {
    int sign, place;
    DEVICE FacetPoint(int a, int i, int j, int k) {
        const int across = a == 0 ? i : a == 1 ? j : k;
        sign = a < DIMENSION ? (across == N - 1) - (across == 0) : 0;
        place = ((2 * a + (sign > 0)) * DEPTH + (a == 2 ? j : k)) * N + (a == 0 ? j : i);
    }
};
