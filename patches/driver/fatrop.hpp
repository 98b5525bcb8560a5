// The parts of Fatrop that the patch uses, under short names.
#pragma once

// clang-format off
// Fatrop's headers rely on these coming first.
#include <algorithm>
#include <cmath>
#include <limits>
#include <sstream>

#include <fatrop/common/options.hpp>
#include <fatrop/common/printing.hpp>
#include <fatrop/linear_algebra/linear_algebra.hpp>
#include <fatrop/ocp/type.hpp>
#include <fatrop/ocp/dims.hpp>
#include <fatrop/ocp/problem_info.hpp>
#include <fatrop/ocp/jacobian.hpp>
#include <fatrop/ocp/hessian.hpp>
#include <fatrop/ocp/aug_system_solver.hpp>
#include <fatrop/ocp/pd_system_orig.hpp>
#include <fatrop/ocp/pd_solver_orig.hpp>
#include <fatrop/nlp/nlp.hpp>
#include <fatrop/ip_algorithm/ip_iterate.hpp>
#include <fatrop/ip_algorithm/ip_data.hpp>
// clang-format on

namespace pfm::patch {

using Ocp = fatrop::OcpType;
using Info = fatrop::ProblemInfo<Ocp>;
using Jacobian = fatrop::Jacobian<Ocp>;
using Hessian = fatrop::Hessian<Ocp>;
using Vector = fatrop::VecRealView;
using Flag = fatrop::LinsolReturnFlag;
using IpData = fatrop::IpData<Ocp>;
using Iterate = fatrop::IpIterate<Ocp>;
using PrimalDualSystem = fatrop::LinearSystem<fatrop::PdSystemType<Ocp>>;

}  // namespace pfm::patch
