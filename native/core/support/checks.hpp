// Checks on the description of a model, so that a fault in it cannot become a wild access.
#pragma once

namespace pfm {

// Throws std::invalid_argument. In an export it does nothing: its data passed when it was written.
void require(bool holds, const char* what = "the model's description is inconsistent");

}  // namespace pfm
