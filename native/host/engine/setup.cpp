#include "engine/setup.hpp"

#include <sstream>

#include "heap/given.hpp"
#include "platform/platform.hpp"

namespace pfm::engine {

SharedSetup::SharedSetup(std::shared_ptr<const nlp::Functions> given, const pfm_settings& settings)
    : functions(std::move(given)),
      method(settings.method),
      sense(settings.maximises ? -1 : 1),
      wishes{{},
             settings.max_stage_size,
             !method.uses_fatrop,
             method.kkt != static_cast<int>(kkt::Choice::kSparse)},
      bounded_variable(functions->rows + functions->variables, -1),
      previous_control_(settings.previous_control) {
  const int rows = functions->rows, variables = functions->variables, lifted = functions->lifted;
  if (method.uses_fatrop) fatrop_addon();
  if (settings.home.size > 0) {
    require(settings.row_stage.size == rows && settings.home.size == variables &&
            settings.initial_state.size == variables);
    wishes.staging = {checked_indices(settings.row_stage, structure::kSpread, INT32_MAX),
                      checked_indices(settings.home, 0, INT32_MAX),
                      checked_indices(settings.initial_state, 0, 2)};
  }
  for (int j = 0; j < settings.initial_state.size; ++j) {
    if (settings.initial_state.data[j]) initial_state.push_back(rows + j);
  }
  is_slack.resize(settings.slacks.size > 0 ? variables : 0);
  for (const int j : checked_indices(settings.slacks, 0, variables)) is_slack[j] = true;
  first_rates_ = checked_indices(settings.first_rates, 0, rows + variables - 2 * lifted);
  later_rates_ = checked_indices(settings.later_rates, 0, rows + variables - 2 * lifted);
  require(previous_control_ < functions->parameters && first_rates_.size() == later_rates_.size());

  std::istringstream names(settings.option_names);
  std::string name;
  for (int i = 0; i < settings.option_values.size && names >> name; ++i)
    require(options.set(name, given_options[name] = settings.option_values.data[i]));

  const structure::Incidence& incidence = functions->incidence;
  const Ints lengths = tally(rows, incidence.row);
  for (int e = 0; e < incidence.size(); ++e) {
    const int row = incidence.row[e], col = incidence.col[e];
    if (lengths[row] == 1 && row < rows - lifted && col < variables - lifted &&
        incidence.coefficient[e] != 0)
      bounded_variable[row] = col;
  }
  for (int j = 0; j < variables - lifted; ++j) bounded_variable[rows + j] = j;
}

bool SharedSetup::needs_stages() const {
  return method.uses_fatrop || method.kkt == static_cast<int>(kkt::Choice::kRiccati);
}

std::shared_ptr<const Arrangement> SharedSetup::arrange(const Ints& kinds) {
  const std::lock_guard lock(platform::library_mutex);
  for (auto known = arrangements_.begin(); known != arrangements_.end();)
    known = known->second.expired() ? arrangements_.erase(known) : std::next(known);
  std::shared_ptr<const Arrangement> found = arrangements_[kinds].lock();
  if (!found)
    arrangements_[kinds] = found =
        std::make_shared<Arrangement>(*functions, kinds, wishes, ++arranged_);
  return found;
}

void SharedSetup::offer(Span<riccati::SpecialKernels> kernels) {
  const std::lock_guard lock(platform::library_mutex);
  for (const riccati::SpecialKernels& offer : kernels) {
    const auto is_same = [&](const auto& known) { return known.has_entry == offer.has_entry; };
    if (std::none_of(offered_.begin(), offered_.end(), is_same)) offered_.push_back(offer);
  }
}

void SharedSetup::specialise(control::Driver& driver) {
  const std::lock_guard lock(platform::library_mutex);
  if (auto* const stages = driver.ours() ? driver.ours()->system.plain_stages() : nullptr)
    stages->specialise(offered_);
}

}  // namespace pfm::engine
