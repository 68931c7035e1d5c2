// Runs a grid: one block at a time, each thread a fibre that yields at __syncthreads().

#include <sys/mman.h>

#define EMULATION_GRID
#include "device.h"

namespace {

constexpr unsigned MAX_THREADS = 1024;
constexpr long STACK_BYTES = 256 * 1024, GUARD_BYTES = 64 * 1024;
constexpr int FINISHED = 0;

void run_threads();

}  // namespace

#if defined(__x86_64__) && !defined(PORTABLE_FIBRES)

// swapcontext makes a system call for the signal mask, which costs far more than a switch.
extern "C" void switch_stacks(void** save, void* load);
asm(R"(
    .text
switch_stacks:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret
)");

struct Fibre {
    void* stack_pointer;

    void prepare(char* stack, long bytes) {
        void** top = reinterpret_cast<void**>(stack + bytes) - 8;  // six registers, two returns
        top[6] = reinterpret_cast<void*>(run_threads);
        top[5] = top[7] = nullptr;
        stack_pointer = top;
    }
    void switch_to(Fibre& next) { switch_stacks(&stack_pointer, next.stack_pointer); }
};

#else

#include <ucontext.h>

struct Fibre {
    ucontext_t context;

    void prepare(char* stack, long bytes) {
        getcontext(&context);
        context.uc_stack.ss_sp = stack;
        context.uc_stack.ss_size = bytes;
        makecontext(&context, run_threads, 0);
    }
    void switch_to(Fibre& next) { swapcontext(&context, &next.context); }
};

#endif

namespace {

Fibre host, fibres[MAX_THREADS];
char* stacks[MAX_THREADS];
//: The line of the barrier at which each fibre waits, or FINISHED.
int sites[MAX_THREADS];
unsigned current;
bool backwards;
void (*thread_body)(const char*);
const char* arguments;

void wait_at(int site);
emulation::Position state = {{}, {}, {1, 1, 1}, {1, 1, 1}, wait_at};

unsigned in_order(unsigned turn, unsigned count) { return backwards ? count - 1 - turn : turn; }

void wait_at(int site) {
    Fibre& self = fibres[current];
    sites[current++] = site;
    state.thread.x = in_order(current, state.block_size.x);
    self.switch_to(current < state.block_size.x ? fibres[current] : host);
}

void run_threads() {
    for (;;) {
        thread_body(arguments);
        wait_at(FINISHED);
    }
}

void prepare(unsigned turn) {
    char*& stack = stacks[turn];
    if (!stack) {
        const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
        stack = static_cast<char*>(mmap(nullptr, GUARD_BYTES + STACK_BYTES, PROT_NONE, flags, -1, 0));
        mprotect(stack += GUARD_BYTES, STACK_BYTES, PROT_READ | PROT_WRITE);
    }
    // Stacks that end at the same place in a page would compete for the same cache sets.
    fibres[turn].prepare(stack, STACK_BYTES - turn * 448 % 65536);
}

// All bits set is a NaN in both precisions. Not memset, which AddressSanitizer would check.
void poison(char* first, char* end) {
    volatile char* place = first;
    while (place < end && reinterpret_cast<unsigned long>(place) % 8) *place++ = -1;
    for (; place + 8 <= end; place += 8) *reinterpret_cast<volatile long*>(place) = -1;
    while (place < end) *place++ = -1;
}

}  // namespace

extern "C" const emulation::Position* position() { return &state; }

// Returns false if the threads of a block part ways, with the block, two threads and their sites.
extern "C" bool run_grid(
    void (*body)(const char*), const char* values, char** shared, unsigned blocks, unsigned threads,
    bool reverse, long* fault
) {
    thread_body = body, arguments = values, backwards = reverse;
    state.grid_size.x = blocks, state.block_size.x = threads;
    for (unsigned turn = 0; turn < threads; ++turn) prepare(turn);
    for (unsigned block = 0; block < blocks; ++block) {
        state.block.x = in_order(block, blocks);
        poison(shared[0], shared[1]);
        do {
            current = 0;
            state.thread.x = in_order(0, threads);
            host.switch_to(fibres[0]);
            for (unsigned turn = 1; turn < threads; ++turn) {
                if (sites[turn] == sites[0]) continue;
                fault[0] = state.block.x;
                fault[1] = in_order(0, threads), fault[2] = sites[0];
                fault[3] = in_order(turn, threads), fault[4] = sites[turn];
                return false;
            }
        } while (sites[0] != FINISHED);
    }
    return true;
}
