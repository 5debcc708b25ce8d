// The weights of what a break draws besides z: its flavours and its kick. weights/hadronization.py gives the same.
#ifndef HOMER_FACTORS_H
#define HOMER_FACTORS_H

#include <unordered_map>

#include "chain.h"
#include "reach.h"

namespace HomerHep {

// A Gaussian with a wider admixture, as a density in the plane.
class KickDensity {
 public:
  explicit KickDensity(const Tune& tune) {
    auto of = [&](const std::string& name) { return tune.at("StringPT:" + name); };
    double spins[3] = {1, of("widthPreQQ0"), of("widthPreQQ1")};
    wide2_ = std::pow(of("enhancedWidth"), 2), share_ = of("enhancedFraction");
    for (int spin = 0; spin < 3; ++spin)
      for (int strange = 0; strange < 3; ++strange)
        width2_[spin][strange] = std::pow(of("sigma") * spins[spin] * std::pow(of("widthPreStrange"), strange), 2);
  }

  // Its logarithm, but for a constant.
  double log(double pT2, int idNew) const {
    int id = std::abs(idNew), strange = id < 10 ? id == 3 : (id / 1000 == 3) + (id / 100 % 10 == 3);
    double width2 = width2_[id < 10 ? 0 : 1 + (id % 10 == 3)][strange];
    double narrow = pT2 / width2, wide = narrow / wide2_;
    if (!share_) return -narrow - std::log(width2);
    return std::log(((1 - share_) * std::exp(wide - narrow) + share_ / wide2_) / width2) - wide;
  }

 private:
  double width2_[3][3], wide2_, share_;
};

// From the tune that PYTHIA runs with to each of several others.
class Factors {
 public:
  Factors(const Tune& source, const std::vector<Tune>& targets) : ownKick_(source) {
    std::map<int64_t, double> before = FlavourRules(source).chances();
    for (size_t column = 0; column < targets.size(); ++column) {
      if (differ(source, targets[column], "StringPT:")) kicks_.emplace_back(column, KickDensity(targets[column]));
      if (differ(source, targets[column], "StringFlav:")) flavoured_.push_back(column);
    }
    for (size_t column : flavoured_) {
      std::map<int64_t, double> after = FlavourRules(targets[column]).chances();
      if (opens(before, after)) refuseOpening(source, targets[column]);
      // An outcome that the target never draws gets a weight of 0, with no infinity in the sums.
      for (const auto& outcome : before)
        if (outcome.second > 0)
          rows_[outcome.first].push_back(std::max(std::log(after[outcome.first] / outcome.second), -1e4));
    }
  }

  // Add ln w of one break, or of the hadron that ends a chain, to the sum of each target.
  void add(int stage, int idOld, int idNew, int idHad, double pT2, std::vector<double>& sums) const {
    addRow(keyOfDraw(stage, idOld, idNew, idHad), sums);
    double own = kicks_.empty() ? 0 : ownKick_.log(pT2, idNew);
    for (const auto& kick : kicks_) sums[kick.first] += kick.second.log(pT2, idNew) - own;
  }

  void add(const FinalTwo& last, std::vector<double>& sums) const {
    add(last.stage, last.idOld, last.idNew, last.idHad, last.dpx * last.dpx + last.dpy * last.dpy, sums);
    int quark = -last.idNew, other = last.idOther;
    if (std::abs(quark) >= 10) std::swap(quark, other);
    addRow(keyOfDraw(LAST, quark, other, last.idLast), sums);
  }

 private:
  KickDensity ownKick_;
  std::vector<std::pair<size_t, KickDensity>> kicks_;
  // The targets with other flavours, and each outcome's ln w in them.
  std::vector<size_t> flavoured_;
  std::unordered_map<int64_t, std::vector<float>> rows_;

  void addRow(int64_t key, std::vector<double>& sums) const {
    auto row = rows_.find(key);
    for (size_t i = 0; row != rows_.end() && i < flavoured_.size(); ++i) sums[flavoured_[i]] += row->second[i];
  }
};

}  // namespace HomerHep

#endif
