// What g++ needs to build a CUDA kernel's text. It includes nothing, so that it builds quickly.

namespace emulation {

struct Index { unsigned x, y, z; };

// Shared with grid.cpp, which sets the indices as it switches from thread to thread.
struct Position {
    Index thread, block, block_size, grid_size;
    void (*barrier)(int site);
};

// A pointer in .data: the library's .bss must hold nothing but the __shared__ variables.
__attribute__((section(".data"))) static const Position* position;

}  // namespace emulation

#ifndef EMULATION_GRID

#define threadIdx (emulation::position->thread)
#define blockIdx (emulation::position->block)
#define blockDim (emulation::position->block_size)
#define gridDim (emulation::position->grid_size)

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __shared__ static
#define __syncthreads() emulation::position->barrier(__LINE__)

// It stands between `extern "C" void` and the kernel's name, so it can end one declaration,
// record the bound, and begin another.
constexpr int launch_bound(...) { return 1024; }
#define __launch_bounds__(threads, ...) \
    never_defined();                    \
    constexpr int launch_bound(int) { return threads; } extern "C" void

static inline void __threadfence() {}
static inline double fabs(double x) { return __builtin_fabs(x); }
static inline float fabs(float x) { return __builtin_fabsf(x); }
extern "C" double sin(double), cos(double), tan(double), asin(double), acos(double), atan(double),
    sinh(double), cosh(double), tanh(double), exp(double), log(double), log10(double), sqrt(double),
    floor(double), ceil(double),
    erf(double), erfc(double), atan2(double, double), pow(double, double), fmod(double, double);

static inline unsigned atomicAdd(unsigned* place, unsigned value) {
    const unsigned old = *place;
    *place = old + value;
    return old;
}

extern "C" __attribute__((visibility("hidden"))) char __bss_start[], _end[];

namespace emulation {

// A parameter is a NumPy type code such as "f8", after "*" for a pointer or "&" for one to const.
template <class T> struct Code {
    static constexpr char kind = T(0.5) != T(0) ? (sizeof(T) == 1 ? 'b' : 'f') : T(-1) < T(0) ? 'i' : 'u';
    static constexpr char access = ' ', size = '0' + sizeof(T);
};
template <class T> struct Code<volatile T> : Code<T> {};
template <class T> struct Code<T*> : Code<T> { static constexpr char access = '*'; };
template <class T> struct Code<const T*> : Code<T> { static constexpr char access = '&'; };

template <class... T> inline void describe(void (*)(T...), char* text) {
    ((*text++ = Code<T>::access, *text++ = Code<T>::kind, *text++ = Code<T>::size), ...);
}

// Each argument lies at the start of its own eight bytes.
template <int... I> struct Sequence {};
template <class... T, int... I> inline void call(void (*kernel)(T...), const char* values, Sequence<I...>) {
    kernel(*reinterpret_cast<const T*>(values + 8 * I)...);
}
template <int N, int... I> struct Count : Count<N - 1, N - 1, I...> {};
template <int... I> struct Count<0, I...> { using type = Sequence<I...>; };
template <class... T> inline void call(void (*kernel)(T...), const char* values) {
    call(kernel, values, typename Count<sizeof...(T)>::type());
}

}  // namespace emulation

#define EXPORTED extern "C" __attribute__((visibility("default")))
#define EMULATE(kernel)                                                                     \
    EXPORTED void emulated_thread(const char* values) { emulation::call(kernel, values); }  \
    EXPORTED int emulated_launch_bound() { return launch_bound(0); }                        \
    EXPORTED void emulated_setup(const emulation::Position* at, char* codes, char** shared) { \
        emulation::position = at;                                                           \
        emulation::describe(kernel, codes);                                                 \
        shared[0] = __bss_start, shared[1] = _end;                                          \
    }

#endif
