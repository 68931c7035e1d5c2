// The integral of phi (velocity . grad) u along a thread's column. Each plane c of threads brings
// component c of the velocity, and of u; a scalar u is brought by all, and integrated by plane 0.
#include "element.cuh"

constexpr bool SCALAR = COMPONENTS == 1;

#if M > 0

// On M Gauss points a side, one fine plane at a time, so that no fine field is ever stored.
struct Advection {
    static constexpr int FIRST = 6 * N * N > 3 * M *M ? 6 * N * N : 3 * M * M, SECOND = 9 * N * M;
    static constexpr int WORKERS = 3 * N * N;
    // At the highest orders the matrix back to the GLL points stays in global memory.
    static constexpr bool ROOM = 8 * (SLOTS * (FIRST + SECOND) + 4 * N * M) <= 48 * 1024;

    double up[N][M], slope[N][M], down[ROOM ? 2 * N * M : 1];
    double first_buffers[SLOTS][FIRST], second_buffers[SLOTS][SECOND];

    DEVICE void load(const double* matrices) {
        copy_to_shared(&up[0][0], matrices + N * M, N * M);
        copy_to_shared(&slope[0][0], matrices + 3 * N * M, N * M);
        if (ROOM) copy_to_shared(down, matrices + 4 * N * M, 2 * N * M);
        __syncthreads();
    }

    DEVICE void integrate(
        double (&result)[DEPTH], const double (&u)[DEPTH], const double (&carrier)[DEPTH],
        const Thread<N, 3>& me, const Factors<double>& g, const double* matrices, const double*
    ) {
        double *const first = first_buffers[me.slot], *const second = second_buffers[me.slot];
        const double *const project = ROOM ? down : matrices + 4 * N * M, *const transposed =
                                                                              project + N * M;
        const int worker = me.c * N * N + me.ij;
#pragma unroll 1
        for (int t = 0; t < (IS_3D ? M : 1); ++t) {
            // Along t: first[velocity, du/dt][c][j][i]. A scalar puts du/dt, u and u in the latter.
            double value = IS_3D ? 0 : carrier[0], change = !IS_3D && SCALAR && me.c > 0 ? u[0] : 0;
#pragma unroll
            for (int l = 0; IS_3D && l < DEPTH; ++l) {
                value += up[l][t] * carrier[l];
                change += (SCALAR && me.c > 0 ? up : slope)[l][t] * u[l];
            }
            first[worker] = value;
            first[WORKERS + worker] = change;
            __syncthreads();

            // Along r: second[velocity, du/dr, du/dt][c][j][r]; for a scalar du/dt, u and du/dr.
            for (int item = worker; item < 3 * N * M; item += WORKERS) {
                const int r = item % M, line = item / M * N;
                double sums[3] = {};
#pragma unroll
                for (int l = 0; l < N; ++l) {
                    sums[0] += up[l][r] * first[line + l];
                    if (!SCALAR) sums[1] += slope[l][r] * first[line + l];
                    sums[2] += (SCALAR && item >= 2 * N * M ? slope : up)[l][r] *
                               first[WORKERS + line + l];
                }
#pragma unroll
                for (int q = 0; q < 3; ++q) second[q * 3 * N * M + item] = sums[q];
            }
            __syncthreads();

            // Along s, and the product at each fine point: first[c][s][r]
            for (int item = worker; item < M * M; item += WORKERS) {
                const int r = item % M, s = item / M;
                double velocity[3] = {}, du[3][3] = {}, flux[3];
#pragma unroll 2
                for (int l = 0; l < N; ++l) {
#pragma unroll
                    for (int c = 0; c < 3; ++c) {
                        const double* values = second + (c * N + l) * M + r;
                        velocity[c] += up[l][s] * values[0];
                        if (SCALAR) {
                            du[0][2 - c] += (c == 1 ? slope : up)[l][s] * values[6 * N * M];
                        } else {
                            du[c][0] += up[l][s] * values[3 * N * M];
                            du[c][1] += slope[l][s] * values[0];
                            du[c][2] += up[l][s] * values[6 * N * M];
                        }
                    }
                }
#pragma unroll
                for (int a = 0; a < 3; ++a)
                    flux[a] = contravariant(g, t * M * M + item, velocity, a);
#pragma unroll
                for (int c = 0; c < COMPONENTS; ++c)
                    first[c * M * M + item] =
                        flux[0] * du[c][0] + flux[1] * du[c][1] + flux[2] * du[c][2];
            }
            __syncthreads();

            // Back along s: second[c][j][r]
            for (int item = worker; item < COMPONENTS * N * M; item += WORKERS) {
                const int r = item % M, j = item / M % N, c = item / (N * M);
                double sum = 0;
#pragma unroll
                for (int s = 0; s < M; ++s)
                    sum += transposed[s * N + j] * first[(c * M + s) * M + r];
                second[item] = sum;
            }
            __syncthreads();

            // Back along r, and along t into the column
            if (me.c >= COMPONENTS) continue;
            double sum = 0;
#pragma unroll
            for (int r = 0; r < M; ++r)
                sum += transposed[r * N + me.i] * second[(me.c * N + me.j) * M + r];
#pragma unroll
            for (int k = 0; k < DEPTH; ++k) result[k] += IS_3D ? transposed[t * N + k] * sum : sum;
        }
    }
};

#else

// On the GLL points themselves; a negative M turns advection off.
struct Advection {
    Derivative d;
    double planes[SLOTS][3 + SCALAR][N][N];

    DEVICE void load(const double* matrices) { d.load(matrices); }

    DEVICE void integrate(
        double (&result)[DEPTH], const double (&u)[DEPTH], const double (&carrier)[DEPTH],
        const Thread<N, 3>& me, const Factors<double>& g, const double*, const double* weights
    ) {
        if (M < 0) return;
#pragma unroll
        for (int k = 0; k < DEPTH; ++k) {
            const int p = k * N * N + me.ij;
            planes[me.slot][me.c][me.j][me.i] = carrier[k];
            if (SCALAR && me.c == 0) planes[me.slot][2 + SCALAR][me.j][me.i] = u[k];
            __syncthreads();
            double velocity[3], du[3];
#pragma unroll
            for (int c = 0; c < 3; ++c) velocity[c] = weights[p] * planes[me.slot][c][me.j][me.i];
            d.slopes(du, planes[me.slot][SCALAR ? 3 : me.c], u, me.i, me.j, k);
#pragma unroll
            for (int a = 0; a < 3; ++a) result[k] += contravariant(g, p, velocity, a) * du[a];
            __syncthreads();
        }
    }
};

#endif
