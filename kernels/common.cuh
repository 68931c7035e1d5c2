// What every kernel shares. neko_py/backends/kernels.py says what each one computes.
//
// Before a kernel's text come its constants (N, DEPTH, M, COMPONENTS, THREADS, SLOTS), the type
// `real` of its arithmetic and, for each array parameter x, the type x_t and the flag has_x.

using Index = long long;

#ifdef __HIP__  // where a second bound would count waves for each SIMD unit, not blocks
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS)
#else
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS)
#endif
#define DEVICE __device__ __forceinline__

// A kernel with parameters of type double ends them with `numbers`. In a graph, whose arguments
// are frozen, that points to their present values; otherwise it is null.
#define NUMBER(x) (numbers ? numbers[x##_place] : x)

// The blocks stride over the work, so that any grid is right.
#define FOR_EACH(i, count)                                                 \
    for (Index i = Index(blockIdx.x) * THREADS + threadIdx.x; i < (count); \
         i += Index(gridDim.x) * THREADS)

// The same for blocks that take SLOTS items, such as elements or rows, at a time.
#define FOR_EACH_BATCH(first, elements)                               \
    for (Index first = Index(blockIdx.x) * SLOTS; first < (elements); \
         first += Index(gridDim.x) * SLOTS)

// The value, hidden from the compiler, which would work out all offsets ahead and spill them.
DEVICE int opaque(int value) {
#ifdef __HIP__
    asm volatile("" : "+v"(value));
#else
    asm volatile("" : "+r"(value));
#endif
    return value;
}

// Have these sums worked out by now. AMD's compiler would put off the arithmetic until the result
// is stored, and meanwhile spill everything that it has loaded for it.
template <typename T, int COUNT>
DEVICE void settle(T (&sums)[COUNT]) {
#ifdef __HIP__
#pragma unroll
    for (int k = 0; k < COUNT; ++k) asm volatile("" : "+v"(sums[k]));
#endif
}

// A value of an array, or of the halo from other ranks where the place is negative.
template <bool HAS_HALO, typename T, typename H>
DEVICE T fetch(const T* values, const H* halo, int place) {
    return HAS_HALO && place < 0 ? T(halo[~place]) : values[place];
}
