// A model's weights among PYTHIA's. They are weight groups, since some hosts copy nothing else.
#ifndef HOMER_WEIGHTS_H
#define HOMER_WEIGHTS_H

#include "Pythia8/Pythia.h"
#include "model.h"

namespace HomerHep {

// An event's ln w in each variation. Breaks that count only in an accepted chain go to `open`, the rest to `whole`.
struct Sums {
  std::vector<double> whole, open, accepted;

  explicit Sums(size_t variations = 0) : whole(variations), open(variations), accepted(variations) {}
  void clear() { *this = Sums(whole.size()); }
  void startChain() { open.assign(open.size(), 0); }
  void rejectAll() { accepted.assign(accepted.size(), 0); }
  void acceptChain() {
    for (size_t i = 0; i < open.size(); ++i) accepted[i] += open[i];
    startChain();
  }
  double total(size_t variation) const { return whole[variation] + accepted[variation]; }
};

class BookedWeights {
 public:
  // At every init(), since that empties PYTHIA's lists.
  BookedWeights(Pythia8::WeightContainer& all, Pythia8::Settings& settings, const Model& model)
      : grouped_(all.weightsFragmentation), plain_(all.weightsUserHooks) {
    if (!grouped_.nWeightGroups()) bookBaseline(all.weightsSimpleShower, settings);
    firstGrouped_ = grouped_.getWeightsSize();
    // With these PYTHIA hides or renames groups, and the weights must keep their names.
    if (settings.flag("Weights:suppressAUX") || !settings.word("Weights:prefix").empty())
      firstPlain_ = plain_.getWeightsSize();
    for (const Variation& variation : model.variations) {
      std::string name = "homerWeight" + (variation.name == "nominal" ? "" : variation.name);
      grouped_.externalGroupNames.push_back(name);
      grouped_.externalMap.push_back({grouped_.getWeightsSize()});
      // A group is a product of parts, which PYTHIA lists too.
      grouped_.bookWeight("AUX_homer_" + variation.name);
      if (firstPlain_ >= 0) plain_.bookWeight(name);
    }
  }

  void set(int index, double value) {
    grouped_.setValueByIndex(firstGrouped_ + index, value);
    if (firstPlain_ >= 0) plain_.setValueByIndex(firstPlain_ + index, value);
  }

 private:
  Pythia8::WeightsFragmentation& grouped_;
  Pythia8::WeightsBase& plain_;
  int firstGrouped_, firstPlain_ = -1;

  // Hosts take group 0 for the nominal weight, and PYTHIA books that only with the simple shower's variations.
  void bookBaseline(Pythia8::WeightsSimpleShower& shower, Pythia8::Settings& settings) {
    if (settings.mode("PartonShowers:model") != 1) {
      grouped_.externalGroupNames.push_back("Baseline");
      grouped_.externalMap.push_back({});
    } else if (!shower.nWeightGroups()) {
      shower.externalVariations = shower.externalGroupNames = shower.initialNameSave = {"Baseline"};
      shower.externalMap.assign(1, {});
      shower.externalVariationsSize = 1;
    }
  }
};

}  // namespace HomerHep

#endif
