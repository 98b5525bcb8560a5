#include "engine/driver_cache.hpp"

namespace pfm::engine {
namespace {

using namespace structure;

// As many are kept as have so many rows and variables in all, within these limits.
constexpr int kKeptPlaces = 50000, kFewestKept = 8, kMostKept = 128;
constexpr int kSchedule = 3;  // separate runs of equalities; an initial and a final state make two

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

DriverCache::DriverCache(SharedSetup& setup, double* memory, control::Surroundings around)
    : setup_(setup),
      memory_(memory),
      around_(around),
      rows_(setup.functions->rows),
      places_(rows_ + setup.functions->variables),
      most_kept_(std::clamp(kKeptPlaces / std::max(places_, 1), kFewestKept, kMostKept)),
      kinds_(places_) {}

// To Fatrop a simple bound is a row. Our loop keeps it out of the stages.
bool DriverCache::read_kinds(const double* lower, const double* upper, int first, int last) {
  const int first_plain = setup_.method.uses_fatrop ? places_ : rows_;
  int changes = 0, faults = 0;
  for (int place = first; place < last; ++place) {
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

int DriverCache::select(const double* lower, const double* upper, int first, int last,
                        Effort effort) {
  if (!read_kinds(lower, upper, first, last)) return PFM_BAD_BOUNDS;
  if (!current_ && find_held_places(effort)) current_ = entry_without(held_, effort);
  if (!current_) return PFM_NEEDS_SET_UP;
  if (setup_.needs_stages() && !current_->arrangement->layout) return PFM_NO_STAGES;
  if (!current_->driver) {
    if (effort != kDriver) return effort == kStages ? PFM_READY : PFM_NEEDS_SET_UP;
    make_driver(lower, upper);
  }
  return current_->megabytes > around_.options.max_factor_memory ? PFM_TOO_MUCH_MEMORY : PFM_READY;
}

// Returns false if that needs more effort.
bool DriverCache::find_held_places(Effort effort) {
  held_.clear();
  if (setup_.method.uses_fatrop) return true;
  const Ints& variable = setup_.bounded_variable;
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

  const CachedDriver* entry = entry_without(held_, effort);
  if (!entry) return false;
  const Stages& guide = *entry->arrangement->stages;
  const std::vector<char> is_usual = usual_stages(guide);
  const auto is_unusual = [&](int place) {
    return !guide.is_plain_control(variable[place]) ||
           !is_usual[guide.stage_of[rows_ + variable[place]]];
  };
  held_.erase(std::remove_if(held_.begin(), held_.end(), is_unusual), held_.end());
  // The other equalities may give other stages.
  if (!(entry = entry_without(held_, effort))) return false;
  const Arrangement& found = *entry->arrangement;
  const auto is_plain = [&](int place) { return found.stages->is_plain_control(variable[place]); };
  if ((setup_.needs_stages() && !found.layout) ||
      !std::all_of(held_.begin(), held_.end(), is_plain))
    held_.clear();
  return true;
}

CachedDriver* DriverCache::entry_without(const Ints& places, Effort effort) {
  loosened_ = kinds_;
  for (const int place : places) loosened_[place] = place < rows_ ? kInequality : kFree;
  const auto known = std::find_if(entries_.begin(), entries_.end(), [&](const CachedDriver& entry) {
    return entry.kinds == loosened_;
  });
  if (known != entries_.end()) {
    entries_.splice(entries_.begin(), entries_, known);
    return &entries_.front();
  }
  if (effort == kNothing) return nullptr;
  const auto arrangement = setup_.arrange(loosened_);
  entries_.emplace_front().arrangement = arrangement;
  entries_.front().kinds = loosened_;
  if (length(entries_) > most_kept_) entries_.pop_back();
  serials.clear();
  for (const CachedDriver& entry : entries_) serials.push_back(entry.arrangement->serial);
  return &entries_.front();
}

void DriverCache::make_driver(const double* lower, const double* upper) {
  CachedDriver& entry = *current_;
  const Arrangement& arrangement = *entry.arrangement;
  const nlp::Instance instance{*setup_.functions, *arrangement.jacobian, memory_, setup_.sense,
                               setup_.is_slack};
  const LayoutView layout = arrangement.layout ? arrangement.layout->for_solves() : LayoutView{};
  const bool has_variables = instance.tables.variables > 0;
  if (setup_.method.uses_fatrop && has_variables) {
    require(!instance.tables.lifted, "Fatrop takes no lifted variables");
    entry.fatrop =
        fatrop_addon().make_driver(instance, layout, setup_.method, around_, setup_.given_options);
    entry.driver = entry.fatrop.get();
    return;
  }
  const bool has_layout = arrangement.layout && !setup_.method.uses_fatrop;
  const pfm_method method = setup_.method.uses_fatrop
                                ? pfm_method{static_cast<int>(lu::Mode::kAuto), 0, 0}
                                : setup_.method;
  auto& driver = entry.arena.make<control::LoopDriver>(
      entry.arena, instance, has_layout ? &layout : nullptr, method, around_);
  driver.loop();
  const kkt::Fixings& fixings = driver.system.fixings();
  SparseSolver& sparse = entry.sparse.emplace(
      SparseProblem{driver.model.hessian_sparsity(), driver.model.jacobian_sparsity(),
                    fixings.always, fixings.free_rows, around_.options.max_factor_memory});
  Reals low(lower, lower + places_), high(upper, upper + places_);
  for (const int place : held_) low[place] = 0, high[place] = 1;
  if (has_variables) entry.sparse_reason = driver.system.prepare(low.data(), high.data(), &sparse);
  if (entry.sparse_reason != PFM_NOT_SPARSE) entry.megabytes = sparse.analyse().megabytes;
  setup_.specialise(driver);
  entry.driver = &driver;
}

}  // namespace pfm::engine
