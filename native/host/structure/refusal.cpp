// Says why a large NLP has no stages.
#include "structure/detection.hpp"

namespace pfm::structure {
namespace {

constexpr int kNamed = 5, kMostRounds = 20;

struct Tie {
  int row, low, high;  // the row is -1 for the Hessian
};

Refusal refusal_for(std::vector<Tie> ties, int limit) {
  std::stable_sort(ties.begin(), ties.end(),
                   [](const Tie& a, const Tie& b) { return a.high - a.low > b.high - b.low; });
  std::string reason = "no stage structure was found: every split has a stage of more than " +
                       std::to_string(limit) + " variables. These tie distant stages together: ";
  for (int i = 0; i < std::min(kNamed, length(ties)); ++i) {
    const Tie& tie = ties[i];
    reason += i ? "; " : "";
    reason += tie.row < 0 ? "the Hessian" : "row g[" + std::to_string(tie.row) + "]";
    reason += " ties variable x[" + std::to_string(tie.low) + "] to x[";
    reason += std::to_string(tie.high) + "]";
  }
  return {reason, "Reformulate them with local variables, raise max_stage_size"};
}

void add_hessian_ties(const Couplings& pairs, std::vector<Tie>& ties) {
  for (int e = 0; e < pairs.size(); ++e) ties.push_back({-1, pairs.low[e], pairs.high[e]});
}

}  // namespace

Refusal no_stages(const Incidence& incidence, int max_stage_size) {
  std::vector<Tie> ties;
  for (int e = 0; e < incidence.size(); ++e) {
    const int row = incidence.row[e];
    if (ties.empty() || ties.back().row != row) ties.push_back({row, incidence.col[e], 0});
    ties.back().high = incidence.col[e];
  }
  add_hessian_ties(*incidence.couplings, ties);
  return refusal_for(std::move(ties), max_stage_size);
}

// If each of some variables is coupled with so many of the others, one stage must hold more.
void refuse_dense_hessian(const Incidence& incidence, int max_stage_size) {
  if (incidence.variables <= max_stage_size) return;
  std::vector<Tie> ties;
  add_hessian_ties(*incidence.couplings, ties);
  for (int round = 0; round < kMostRounds && !ties.empty(); ++round) {
    Ints partners(incidence.variables);
    for (const Tie& tie : ties) ++partners[tie.low], ++partners[tie.high];
    const auto end = std::remove_if(ties.begin(), ties.end(), [&](const Tie& tie) {
      return std::min(partners[tie.low], partners[tie.high]) < max_stage_size;
    });
    if (end == ties.end()) throw refusal_for(std::move(ties), max_stage_size);
    ties.erase(end, ties.end());
  }
}

}  // namespace pfm::structure
