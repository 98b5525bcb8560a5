#include "drivers/fleet.hpp"

#include <array>
#include <sstream>

#include "evaluation/checks.hpp"
#include "ipm/options.hpp"
#include "nlp/bounds.hpp"

namespace pfm::drivers {
namespace {

using evaluation::checked_indices;
using namespace structure;

// As many are kept as have so many rows and variables in all, within these limits.
constexpr int kKeptPlaces = 50000, kFewestKept = 8, kMostKept = 128;
constexpr int kSchedule = 3;  // separate runs of equalities; an initial and a final state make two
constexpr int kRiccati = 1, kSparse = 2;  // in pfm_method
constexpr std::array kOfBarrier{"mu_strategy", "barrier_tol_factor", "mu_linear_decrease_factor",
                                "mu_superlinear_decrease_power", "mu_allow_fast_monotone_decrease"};

// Not the last stage or a crowded one, where a control may be a free state.
std::vector<char> usual_stages(const Stages& stages) {
  const Ints controls = stages.controls();
  Ints sorted = controls;
  std::nth_element(sorted.begin(), sorted.begin() + stages.count / 2, sorted.end());
  std::vector<char> is_usual(stages.count);
  for (int k = 0; k + 1 < stages.count; ++k) is_usual[k] = controls[k] <= sorted[stages.count / 2];
  return is_usual;
}

}  // namespace

Blueprint::Blueprint(std::shared_ptr<const nlp::Functions> given, const pfm_settings& settings,
                     DriverMaker maker)
    : functions(std::move(given)),
      method(settings.method),
      make_driver(maker),
      sense(settings.maximises ? -1 : 1),
      wishes{{}, settings.max_stage_size, !method.uses_fatrop, method.kkt != kSparse},
      bounded_variable(functions->rows + functions->variables, -1) {
  const int rows = functions->rows, variables = functions->variables, lifted = functions->lifted;
  if (settings.home.size > 0) {
    require(settings.row_stage.size == rows && settings.home.size == variables &&
            settings.initial_state.size == variables);
    wishes.staging = {checked_indices(settings.row_stage, kSpread, INT32_MAX),
                      checked_indices(settings.home, 0, INT32_MAX),
                      checked_indices(settings.initial_state, 0, 2)};
  }
  is_slack.resize(settings.slacks.size > 0 ? variables : 0);
  for (const int j : checked_indices(settings.slacks, 0, variables)) is_slack[j] = true;
  std::istringstream names(settings.option_names);
  std::string name;
  for (int i = 0; i < settings.option_values.size && names >> name; ++i)
    options[name] = settings.option_values.data[i];
  // A plain NLP keeps the monotone update, so that its iterates are Ipopt's. So does who tunes it.
  const auto is_given = [&](const char* option) { return options.count(option) > 0; };
  if (settings.home.size > 0 && std::none_of(kOfBarrier.begin(), kOfBarrier.end(), is_given))
    options["mu_strategy"] = ipm::kMixed;

  const Incidence& incidence = functions->incidence;
  const Ints lengths = tally(rows, incidence.row);
  for (int e = 0; e < incidence.size(); ++e) {
    const int row = incidence.row[e], col = incidence.col[e];
    if (lengths[row] == 1 && row < rows - lifted && col < variables - lifted &&
        incidence.coefficient[e] != 0)
      bounded_variable[row] = col;
  }
  for (int j = 0; j < variables - lifted; ++j) bounded_variable[rows + j] = j;
}

bool Blueprint::needs_stages() const { return method.uses_fatrop || method.kkt == kRiccati; }

std::shared_ptr<const Arrangement> Blueprint::arrange(const Ints& kinds) {
  const std::lock_guard lock(mutex_);
  for (auto known = arrangements_.begin(); known != arrangements_.end();)
    known = known->second.expired() ? arrangements_.erase(known) : std::next(known);
  std::shared_ptr<const Arrangement> found = arrangements_[kinds].lock();
  if (!found)
    arrangements_[kinds] = found =
        std::make_shared<Arrangement>(*functions, kinds, wishes, ++arranged_);
  return found;
}

void Blueprint::offer(Span<riccati::SpecialKernels> kernels) {
  const std::lock_guard lock(mutex_);
  for (const riccati::SpecialKernels& own : kernels) {
    const auto is_same = [&](const auto& known) { return known.has_entry == own.has_entry; };
    if (std::none_of(offered_.begin(), offered_.end(), is_same)) offered_.push_back(own);
  }
}

void Blueprint::specialise(Driver& driver) {
  const std::lock_guard lock(mutex_);
  if (riccati::PlainStages* const stages = driver.plain_stages()) stages->specialise(offered_);
}

Fleet::Fleet(Blueprint& blueprint, double* memory, nlp::Caller& caller)
    : blueprint_(blueprint),
      memory_(memory),
      caller_(caller),
      rows_(blueprint.functions->rows),
      places_(rows_ + blueprint.functions->variables),
      most_kept_(std::clamp(kKeptPlaces / std::max(places_, 1), kFewestKept, kMostKept)),
      kinds_(places_) {}

// To Fatrop a simple bound is a row. Our loop keeps it out of the stages.
bool Fleet::read_kinds(const double* lower, const double* upper, Range changed) {
  const int first_plain = blueprint_.method.uses_fatrop ? places_ : rows_;
  int changes = 0, faults = 0;
  for (int place = changed.first; place < changed.last; ++place) {
    const double low = lower[place], high = upper[place];
    const bool is_limit = (place < first_plain) & ((low > -nlp::kNoBound) | (high < nlp::kNoBound));
    const int kind = low == high ? kEquality : is_limit ? kInequality : kFree;
    faults += !nlp::Interval{low, high}.is_valid();
    changes += kind != kinds_[place];
    kinds_[place] = kind;
  }
  if (changes) current_ = nullptr;
  return faults == 0;
}

int Fleet::select(const double* lower, const double* upper, Range changed, Effort effort) {
  if (!read_kinds(lower, upper, changed)) return PFM_BAD_BOUNDS;
  if (!current_ && find_held_places(effort)) current_ = berth_without(held_, effort);
  if (!current_) return PFM_NEEDS_SET_UP;
  if (blueprint_.needs_stages() && !current_->arrangement->layout) return PFM_NO_STAGES;
  if (!current_->driver) {
    if (effort != kDriver) return effort == kStages ? PFM_READY : PFM_NEEDS_SET_UP;
    make_driver(lower, upper);
  }
  return current_->start.is_too_large ? PFM_TOO_MUCH_MEMORY : PFM_READY;
}

// Returns false if that needs more effort.
bool Fleet::find_held_places(Effort effort) {
  held_.clear();
  if (blueprint_.method.uses_fatrop) return true;
  const Ints& variable = blueprint_.bounded_variable;
  for (const auto& [first, last] : {std::pair(0, rows_), std::pair(rows_, places_)}) {
    const int before = length(held_);
    int runs = 0;
    for (int place = first; place < last; ++place) {
      if (kinds_[place] != kEquality || variable[place] < 0) continue;
      runs += length(held_) == before || held_.back() != place - 1;
      held_.push_back(place);
    }
    if (runs < kSchedule) held_.resize(before);
  }
  if (held_.empty()) return true;

  const Berth* berth = berth_without(held_, effort);
  if (!berth) return false;
  const Stages& guide = *berth->arrangement->stages;
  const std::vector<char> is_usual = usual_stages(guide);
  const auto is_unusual = [&](int place) {
    return !guide.is_plain_control(variable[place]) ||
           !is_usual[guide.stage_of[rows_ + variable[place]]];
  };
  held_.erase(std::remove_if(held_.begin(), held_.end(), is_unusual), held_.end());
  // The other equalities may give other stages.
  if (!(berth = berth_without(held_, effort))) return false;
  const Arrangement& found = *berth->arrangement;
  const auto is_plain = [&](int place) { return found.stages->is_plain_control(variable[place]); };
  if ((blueprint_.needs_stages() && !found.layout) ||
      !std::all_of(held_.begin(), held_.end(), is_plain))
    held_.clear();
  return true;
}

Fleet::Berth* Fleet::berth_without(const Ints& places, Effort effort) {
  loosened_ = kinds_;
  for (const int place : places) loosened_[place] = place < rows_ ? kInequality : kFree;
  const auto known = std::find_if(berths_.begin(), berths_.end(),
                                  [&](const Berth& berth) { return berth.kinds == loosened_; });
  if (known != berths_.end()) {
    berths_.splice(berths_.begin(), berths_, known);
    return &berths_.front();
  }
  if (effort == kNothing) return nullptr;
  berths_.push_front({loosened_, blueprint_.arrange(loosened_)});
  if (length(berths_) > most_kept_) berths_.pop_back();
  serials.clear();
  for (const Berth& berth : berths_) serials.push_back(berth.arrangement->serial);
  return &berths_.front();
}

void Fleet::make_driver(const double* lower, const double* upper) {
  const Arrangement& arrangement = *current_->arrangement;
  auto driver = blueprint_.make_driver({*blueprint_.functions, *arrangement.jacobian, memory_,
                                        caller_, blueprint_.sense, blueprint_.is_slack},
                                       arrangement.layout ? &*arrangement.layout : nullptr,
                                       blueprint_.method);
  const std::string known = " " + driver->option_names() + " ";
  for (const auto& [name, value] : blueprint_.options) {
    if (known.find(" " + name + " ") != std::string::npos) driver->set_option(name, value);
  }
  Reals low(lower, lower + places_), high(upper, upper + places_);
  for (const int place : held_) low[place] = 0, high[place] = 1;
  current_->start = driver->prepare(low.data(), high.data());
  blueprint_.specialise(*driver);
  current_->driver = std::move(driver);
}

}  // namespace pfm::drivers
