// BLASFEO's kernels read whole blocks, up to 16 bytes past the end of a vector or a matrix. These
// take the place of its allocation, and leave room for that.
#include <cstdlib>
#include <new>

#include "driver/fatrop.hpp"

namespace {

void* padded_zeros(std::size_t size) {
  constexpr std::size_t kLine = 64;
  size = (size + 2 * kLine - 1) / kLine * kLine;
  void* const memory = std::aligned_alloc(kLine, size);
  return memory ? std::memset(memory, 0, size) : throw std::bad_alloc();
}

}  // namespace

extern "C" void blasfeo_allocate_dmat(int m, int n, blasfeo_dmat* matrix) {
  blasfeo_create_dmat(m, n, matrix, padded_zeros(blasfeo_memsize_dmat(m, n)));
}

extern "C" void blasfeo_allocate_dvec(int m, blasfeo_dvec* vector) {
  blasfeo_create_dvec(m, vector, padded_zeros(blasfeo_memsize_dvec(m)));
}

extern "C" void blasfeo_free_dmat(blasfeo_dmat* matrix) { std::free(matrix->mem); }
extern "C" void blasfeo_free_dvec(blasfeo_dvec* vector) { std::free(vector->mem); }
