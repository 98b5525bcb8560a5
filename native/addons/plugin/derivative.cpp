#include "plugin/derivative.hpp"

#include <array>

namespace pfm::plugin {
namespace {

using namespace casadi;  // the names of a solver's inputs and outputs, and MX

constexpr int kDerivativeFormat = 1;
constexpr casadi_int kSeeds = casadi_int{NLPSOL_NUM_IN} + NLPSOL_NUM_OUT;

bool is_guess(casadi_int input) {
  return input == NLPSOL_X0 || input == NLPSOL_LAM_X0 || input == NLPSOL_LAM_G0;
}

// Where one of CasADi's arguments lies in one of our vectors.
struct Run {
  casadi_int argument, start, size;
};

// See pfm_derivative.
std::array<Run, 5> input_runs(const Nlpsol& solver) {
  const casadi_int p = solver.np_, x = solver.nx_, g = solver.ng_;
  return {{{NLPSOL_P, 0, p},
           {NLPSOL_LBG, p, g},
           {NLPSOL_LBX, p + g, x},
           {NLPSOL_UBG, p + g + x, g},
           {NLPSOL_UBX, p + 2 * g + x, x}}};
}

std::array<Run, 6> output_runs(const Nlpsol& solver) {
  const casadi_int p = solver.np_, x = solver.nx_, g = solver.ng_, both = 2 * (x + g);
  return {{{NLPSOL_G, 0, g},
           {NLPSOL_X, g, x},
           {NLPSOL_LAM_G, g + x, g},
           {NLPSOL_LAM_X, 2 * g + x, x},
           {NLPSOL_LAM_P, both, p},
           {NLPSOL_F, both + p, 1}}};
}

template <typename Runs>
void gather(const Runs& runs, const double** from, casadi_int column, double* to) {
  for (const Run& run : runs) {
    const double* const given = from[run.argument];
    casadi_copy(given ? given + column * run.size : nullptr, run.size, to + run.start);
  }
}

template <typename Runs>
void scatter(const Runs& runs, const double* from, casadi_int column, double** to) {
  for (const Run& run : runs) {
    if (to[run.argument])
      std::copy_n(from + run.start, run.size, to[run.argument] + column * run.size);
  }
}

// CasADi takes any multiplier other than 0 for an active bound, and a barrier leaves none at 0.
MX only_if_active(const MX& multiplier, const MX& value, const MX& lower, const MX& upper) {
  const MX is_active = fabs(multiplier) > fmin(value - lower, upper - value);
  return if_else(lower == upper, multiplier + 1e-300, if_else_zero(is_active, multiplier));
}

Function renamed(const Function& function, const std::string& name,
                 const std::vector<std::string>& inputs, const std::vector<std::string>& outputs,
                 Dict opts) {
  const std::vector<MX> symbols = function.mx_in();
  opts["allow_duplicate_io_names"] = true;
  return Function(name, symbols, function(symbols), inputs, outputs, opts);
}

}  // namespace

Function Solver::get_forward(casadi_int count, const std::string& name,
                             const std::vector<std::string>& inputs,
                             const std::vector<std::string>& outputs, const Dict& opts) const {
  return Function::create(new Derivative(name, *this, false, count, inputs, outputs), opts);
}

Function Solver::get_reverse(casadi_int count, const std::string& name,
                             const std::vector<std::string>& inputs,
                             const std::vector<std::string>& outputs, const Dict& opts) const {
  return Function::create(new Derivative(name, *this, true, count, inputs, outputs), opts);
}

Derivative::Derivative(const std::string& name, const Solver& solver, bool is_adjoint,
                       casadi_int directions, std::vector<std::string> inputs,
                       std::vector<std::string> outputs)
    : FunctionInternal(name),
      owner_(solver.self()),
      is_adjoint_(is_adjoint),
      directions_(directions),
      input_names_(std::move(inputs)),
      output_names_(std::move(outputs)) {}

Derivative::Derivative(DeserializingStream& stream) : FunctionInternal(stream) {
  stream.version(kName, 1, kDerivativeFormat);
  stream.unpack("FatropMuDerivative::solver", owner_);
  stream.unpack("FatropMuDerivative::is_adjoint", is_adjoint_);
  stream.unpack("FatropMuDerivative::directions", directions_);
}

void Derivative::serialize_body(SerializingStream& stream) const {
  FunctionInternal::serialize_body(stream);
  stream.version(kName, kDerivativeFormat);
  stream.pack("FatropMuDerivative::solver", owner_);
  stream.pack("FatropMuDerivative::is_adjoint", is_adjoint_);
  stream.pack("FatropMuDerivative::directions", directions_);
}

// A solution does not depend on the guesses, so those have no entries.
Sparsity Derivative::like_input(casadi_int i, casadi_int copies) const {
  return repmat(is_guess(i) ? Sparsity(owner_.size_in(i)) : owner_.sparsity_in(i), 1, copies);
}

Sparsity Derivative::get_sparsity_in(casadi_int i) {
  if (i < NLPSOL_NUM_IN) return like_input(i, 1);
  if (i < kSeeds) return owner_.sparsity_out(i - NLPSOL_NUM_IN);
  return is_adjoint_ ? repmat(owner_.sparsity_out(i - kSeeds), 1, directions_)
                     : like_input(i - kSeeds, directions_);
}

Sparsity Derivative::get_sparsity_out(casadi_int i) {
  return is_adjoint_ ? like_input(i, directions_) : repmat(owner_.sparsity_out(i), 1, directions_);
}

void Derivative::init(const Dict& opts) {
  casadi_assert(solver().detect_simple_bounds_is_simple_.empty(),
                "A solver with detect_simple_bounds has no derivatives. Leave that option out: "
                "fatrop_mu is about as fast without it.");
  FunctionInternal::init(opts);
  alloc_w(4 * (solver().np_ + 2 * (solver().nx_ + solver().ng_) + 1), true);
}

void Derivative::finalize() {
  solver().differentiable();  // it says now if there are no derivatives
  FunctionInternal::finalize();
}

int Derivative::eval(const double** arg, double** res, casadi_int*, double* w, void*) const {
  const casadi_int parameters = solver().np_, places = solver().nx_ + solver().ng_,
                   size = parameters + 2 * places + 1;
  gather(input_runs(solver()), arg, 0, w);
  gather(output_runs(solver()), arg + NLPSOL_NUM_IN, 0, w + size);
  const Solver::Differentiable found = solver().differentiable();
  pfm_derivative request{};
  request.parameters = w;
  request.lower = w + parameters;
  request.upper = request.lower + places;
  request.values = w + size;
  request.multipliers = request.values + places;
  request.inputs = w + 2 * size;
  request.outputs = w + 3 * size;
  request.products = is_adjoint_ && !res[NLPSOL_P] ? nullptr : found.products;
  request.mu = found.mu;
  request.directions = 1;
  request.is_adjoint = is_adjoint_;
  request.wants_parameter_multipliers = !is_adjoint_ && res[NLPSOL_LAM_P];
  if (is_adjoint_ && arg[kSeeds + NLPSOL_LAM_P]) request.products = found.products;
  const Engines::Loan engine(*found.engines);
  const bool lacks_products = parameters > 0 && !found.products;
  for (casadi_int k = 0; k < directions_; ++k)
    find_one(engine, request, lacks_products, arg + kSeeds, res, k);
  return 0;
}

// What has no derivative gets NaN, and each kind of reason is told once.
void Derivative::find_one(pfm_object* engine, pfm_derivative& request, bool lacks_products,
                          const double** seeds, double** results, casadi_int direction) const {
  const Solver& differentiated = solver();
  is_adjoint_ ? gather(output_runs(differentiated), seeds, direction, request.outputs)
              : gather(input_runs(differentiated), seeds, direction, request.inputs);
  const int readiness = library().differentiate(engine, &request);
  casadi_assert(readiness >= 0, library().last_error());
  const int flaw = readiness == PFM_READY ? request.flaw : int{PFM_NO_SOLUTION};
  if (flaw != PFM_REGULAR && can_ask() && !(flaws_told_.fetch_or(1u << flaw) >> flaw & 1))
    ask("warn", differentiated.number(), {{"flaw", flaw}, {"culprit", request.culprit}});
  double* const found = is_adjoint_ ? request.inputs : request.outputs;
  const auto moves = [](double seed) { return seed != 0; };
  if (flaw >= PFM_NO_MINIMUM ||
      (lacks_products && !is_adjoint_ &&
       std::any_of(request.inputs, request.inputs + differentiated.np_, moves))) {
    std::fill_n(found,
                differentiated.np_ + 2 * (differentiated.nx_ + differentiated.ng_) + !is_adjoint_,
                casadi::nan);
  } else if (lacks_products) {
    std::fill_n(found + (is_adjoint_ ? 0 : 2 * (differentiated.nx_ + differentiated.ng_)),
                differentiated.np_, casadi::nan);
  }
  is_adjoint_ ? scatter(input_runs(differentiated), found, direction, results)
              : scatter(output_runs(differentiated), found, direction, results);
}

Function Derivative::as_graph() const {
  const Solver& differentiated = solver();
  const Function generic =
      is_adjoint_ ? differentiated.Nlpsol::get_reverse(directions_, name_, name_in_, name_out_, {})
                  : differentiated.Nlpsol::get_forward(directions_, name_, name_in_, name_out_, {});
  const std::vector<MX> symbols = mx_in();
  std::vector<MX> given = symbols;
  MX* const solution = given.data() + NLPSOL_NUM_IN;
  solution[NLPSOL_LAM_X] = only_if_active(solution[NLPSOL_LAM_X], solution[NLPSOL_X],
                                          given[NLPSOL_LBX], given[NLPSOL_UBX]);
  solution[NLPSOL_LAM_G] = only_if_active(solution[NLPSOL_LAM_G], solution[NLPSOL_G],
                                          given[NLPSOL_LBG], given[NLPSOL_UBG]);
  // CasADi tells the active bound by the multiplier's sign, which is the other one in a maximum.
  const auto swap_sides = [&](MX* by_input) {
    if (!differentiated.maximises()) return;
    std::swap(by_input[NLPSOL_LBX], by_input[NLPSOL_UBX]);
    std::swap(by_input[NLPSOL_LBG], by_input[NLPSOL_UBG]);
  };
  if (!is_adjoint_) swap_sides(given.data() + kSeeds);
  std::vector<MX> found = generic(given);
  if (is_adjoint_) swap_sides(found.data());
  for (size_t i = 0; i < found.size(); ++i) found[i] = project(found[i], sparsity_out(i));
  return Function("graph_of_" + name_, symbols, found);
}

Function Derivative::get_forward(casadi_int count, const std::string& name,
                                 const std::vector<std::string>& inputs,
                                 const std::vector<std::string>& outputs, const Dict& opts) const {
  return renamed(as_graph().forward(count), name, inputs, outputs, opts);
}

Function Derivative::get_reverse(casadi_int count, const std::string& name,
                                 const std::vector<std::string>& inputs,
                                 const std::vector<std::string>& outputs, const Dict& opts) const {
  return renamed(as_graph().reverse(count), name, inputs, outputs, opts);
}

}  // namespace pfm::plugin
