// The BLAS behind MUMPS.
#pragma once

namespace pfm::kkt {

// Loading it takes longer than most solves, so that waits for the first sparse factorisation.
// Returns whether it is there. One thread at a time may call it.
bool load_blas();

}  // namespace pfm::kkt
