// The BLAS behind MUMPS. One thread at a time may use these.
#pragma once

#include <string>

namespace pfm::kkt {

// Loading it takes longer than most solves, so that waits for the first sparse factorisation.
// Returns whether it is there.
bool load_blas(const std::string& path);
inline std::string blas_error;

}  // namespace pfm::kkt
