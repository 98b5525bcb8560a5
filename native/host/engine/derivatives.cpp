#include "engine/derivatives.hpp"

#include "heap/given.hpp"

namespace pfm::engine {

Derivatives::Products::Products(std::shared_ptr<const nlp::Functions> given, nlp::Monitor& monitor)
    : functions(std::move(given)),
      memory(functions->make_memory(arena)),
      evaluator(arena, *functions, memory, monitor) {}

Derivatives::Derivatives(const nlp::Functions& functions, const double* memory, double sense,
                         control::LoopDriver& driver, nlp::Monitor& monitor)
    : memory_(memory),
      sense_(sense),
      model_(driver.model),
      monitor_(monitor),
      variables_(functions.variables),
      rows_(functions.rows),
      places_(rows_ + variables_),
      parameters_(functions.parameters),
      whole_(functions.jacobian_for(Ints(rows_, structure::kEquality))),
      response_(driver.response()),
      jacobian_(whole_->sparsity.size()),
      by_variable_(variables_),
      by_place_(places_),
      dx_(variables_),
      multipliers_(places_),
      dp_(parameters_) {}

void Derivatives::begin(std::shared_ptr<const nlp::Functions> products, bool is_new) {
  if ((has_products_ = products != nullptr) && !(products_ && products_->functions == products)) {
    require(products->variables == variables_ && products->rows == rows_ &&
            products->parameters == parameters_ && products->sweep.product > 0);
    products_.emplace(std::move(products), monitor_);
  }
  has_jacobian_ &= !is_new;
  if (products_) products_->is_at_point &= !is_new;
}

const double* Derivatives::whole_jacobian() {
  if (!has_jacobian_) whole_->map.apply(memory_, jacobian_.data());
  has_jacobian_ = true;
  return jacobian_.data();
}

const double* Derivatives::multiply(const double* dx, const double* of_rows, double of_objective,
                                    const double* dp) {
  const nlp::Functions& functions = *products_->functions;
  double* const memory = products_->memory;
  const int parameters_at = functions.parameters_at();
  const auto write = [&](double* to, const double* x, const double* weights, double objective,
                         const double* p) {
    x ? std::copy_n(x, variables_, to) : std::fill_n(to, variables_, 0.0);
    weights ? std::copy_n(weights, rows_, to + variables_)
            : std::fill_n(to + variables_, rows_, 0.0);
    to[parameters_at - 1] = sense_ * objective;
    std::copy_n(p, parameters_, to + parameters_at);
  };
  if (!products_->is_at_point) {
    write(memory, response_.x.data(), response_.weights.data(), 1, memory_ + parameters_at);
    products_->is_at_point = products_->evaluator.run(PFM_PREPARE);
  }
  write(memory + functions.sweep.direction, dx, of_rows, of_objective, dp);
  double* const product = memory + functions.sweep.product;
  if (!products_->is_at_point || !products_->evaluator.run(PFM_SWEEP))
    std::fill_n(product, parameters_at + parameters_, NAN);
  return product;
}

// With what the parameters do to the optimality conditions.
void Derivatives::start_right_side(const double* dp) {
  std::fill(by_place_.begin(), by_place_.end(), 0.0);
  std::fill(by_variable_.begin(), by_variable_.end(), 0.0);
  objective_change_ = 0;
  if (!has_products_ || max_norm(dp, parameters_) == 0) return;
  const double* const product = multiply(nullptr, nullptr, 0, dp);
  std::copy_n(product, variables_, by_variable_.begin());
  std::copy_n(product + variables_, rows_, by_place_.begin());
  objective_change_ = sense_ * product[places_];
}

bool Derivatives::forward(const double* inputs, double* outputs, bool wants_parameter_multipliers) {
  const double *const lower = inputs + parameters_, *const upper = lower + places_;
  double *const dx = outputs + rows_, *const multipliers = outputs + places_;
  double* const of_parameters = multipliers + places_;
  start_right_side(inputs);
  std::copy_n(by_place_.begin(), rows_, outputs);
  for (int place = 0; place < places_; ++place) {
    // An infinite bound may come with any change, even NaN.
    const double share = response_.lower_share(place);
    by_place_[place] -=
        (share > 0 ? share * lower[place] : 0) + (share < 1 ? (1 - share) * upper[place] : 0);
  }
  const bool is_solved = response_.solve(by_variable_.data(), by_place_.data(), dx, multipliers);

  whole_->sparsity.add_product(whole_jacobian(), dx, outputs);
  of_parameters[parameters_] =
      objective_change_ +
      std::inner_product(dx, dx + variables_, model_.gradient(), 0.0) / model_.scale().objective;
  std::fill_n(of_parameters, parameters_, 0.0);
  if (has_products_ && wants_parameter_multipliers) {
    const double* const product = multiply(dx, multipliers, 0, inputs) + places_ + 1;
    for (int k = 0; k < parameters_; ++k) of_parameters[k] -= product[k];
  }
  return is_solved;
}

// The system is symmetric, so this is forward() read from its end.
bool Derivatives::adjoint(const double* outputs, double* inputs) {
  const double *const of_multipliers = outputs + places_, *const of_parameters =
                                                              of_multipliers + places_;
  const double of_objective = of_parameters[parameters_],
               factor = of_objective / model_.scale().objective;
  for (int k = 0; k < parameters_; ++k) dp_[k] = -of_parameters[k];
  start_right_side(dp_.data());
  for (int j = 0; j < variables_; ++j)
    by_variable_[j] += outputs[rows_ + j] + factor * model_.gradient()[j];
  if (max_norm(outputs, rows_) != 0)
    whole_->sparsity.add_transposed(whole_jacobian(), outputs, by_variable_.data());
  for (int place = 0; place < places_; ++place) by_place_[place] += of_multipliers[place];
  const bool is_solved =
      response_.solve(by_variable_.data(), by_place_.data(), dx_.data(), multipliers_.data());

  double *const lower = inputs + parameters_, *const upper = lower + places_;
  for (int place = 0; place < places_; ++place) {
    lower[place] = 0.0 - response_.lower_share(place) * multipliers_[place];
    upper[place] = 0.0 - multipliers_[place] - lower[place];
  }
  std::fill_n(inputs, parameters_, 0.0);
  if (!has_products_) return is_solved;
  for (int i = 0; i < rows_; ++i) multipliers_[i] += outputs[i];
  std::copy_n(multiply(dx_.data(), multipliers_.data(), of_objective, dp_.data()) + places_ + 1,
              parameters_, inputs);
  return is_solved;
}

}  // namespace pfm::engine
