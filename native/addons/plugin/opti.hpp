// Gives an Opti the statistics of a solve that it did not make itself.
#pragma once

#include <casadi/core/optistack.hpp>

#include "plugin/host.hpp"

namespace pfm::plugin {

// It must already have the solution.
void give_stats(casadi::Opti& opti, const Dict& stats);

}  // namespace pfm::plugin
