/* Preloaded into Python: counts the allocations that this package's native libraries make. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stddef.h>
#include <string.h>

long native_allocations;

static void count(void* caller) {
  static __thread int busy;
  Dl_info found;
  if (busy++ == 0 && dladdr(caller, &found) && strstr(found.dli_fname, "libpyfatrop_mu")) {
    ++native_allocations;
  }
  --busy;
}

void* __libc_malloc(size_t);
void* __libc_memalign(size_t, size_t);

/* Every operator new ends in one of the two that take a size, or a size and an alignment. */
void* _Znwm(size_t size) {
  count(__builtin_return_address(0));
  return __libc_malloc(size);
}

void* _ZnwmSt11align_val_t(size_t size, size_t alignment) {
  count(__builtin_return_address(0));
  return __libc_memalign(alignment, size);
}

/* BLASFEO's vectors and matrices. */
int posix_memalign(void** memory, size_t alignment, size_t size) {
  count(__builtin_return_address(0));
  *memory = __libc_memalign(alignment, size);
  return *memory == NULL;
}
