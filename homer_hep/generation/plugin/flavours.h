// The probabilities of PYTHIA's StringFlav, computed as in weights/flavours.py and weights/factors.py, which say how.
#ifndef HOMER_FLAVOURS_H
#define HOMER_FLAVOURS_H

#include <map>

#include "model.h"

namespace HomerHep {

// The values of settings, by their full names.
using Tune = std::map<std::string, double>;

struct Multiplet {
  int code;
  std::string rate, angle;
};
inline const std::vector<Multiplet>& multiplets() {
  static const std::vector<Multiplet> all{{1, "", "PS"},               {3, "vector", "V"},
                                          {10003, "L1S0J1", "L1S0J1"}, {10001, "L1S1J0", "L1S1J0"},
                                          {20003, "L1S1J1", "L1S1J1"}, {5, "L1S1J2", "L1S1J2"}};
  return all;
}

// Names what a break draws, or with the stage LAST what a quark and another flavour make. The hadron is a triplet's.
inline int64_t outcomeKey(int stage, int old, int next, int hadron) {
  return ((stage * int64_t(10000) + old) * 10000 + next) * 200000 + hadron + 100000;
}

// The same from PYTHIA's signed ids, or -1 for ids that no table has.
inline int64_t keyOfDraw(int stage, int idOld, int idNew, int idHad) {
  int size = std::abs(idHad);
  if (std::abs(idOld) >= 10000 || std::abs(idNew) >= 10000 || size >= 100000) return -1;
  bool ownAntiparticle = size / 1000 % 10 == 0 && size / 100 % 10 == size / 10 % 10;
  return outcomeKey(stage, std::abs(idOld), std::abs(idNew), ownAntiparticle || isTriplet(idOld) ? idHad : -idHad);
}

class FlavourRules {
 public:
  explicit FlavourRules(const Tune& tune)
      : tune_(tune), strange_(positive("probStoUD")), decuplet_(of("decupletSup")) {
    double bare[4][4][2] = {}, bareSums[4] = {};
    for (int shared = 1; shared <= 3; ++shared)
      for (int other = 1; other <= 3; ++other)
        for (int spin = shared == other; spin <= 1; ++spin) {
          addRates(shared, other, spin);
          bare[shared][other][spin] = rates_[BEFORE_MESON][shared][other][spin] / largest(diquark(shared, other, spin));
          bareSums[shared] += bare[shared][other][spin];
        }
    sharedStrange_ = bareSums[3] / bareSums[1] * positive("popcornSpair");
    sharedRank_[3] = sharedStrange_ * bare[3][1][0] / bare[1][3][0];
    sharedRank_[4] = sharedRank_[5] =
        (1 + bare[1][2][1] / bare[1][2][0]) * (2 * bare[1][2][0] + bare[1][3][0]) / bareSums[1];
    popcorn_ = bareSums[1] / bare[1][2][0] * of("popcornRate") / 3;
    withMeson_ = popcorn_ * (2 * sums_[BEFORE_MESON][1] + sharedStrange_ * sums_[BEFORE_MESON][3]) /
                 (sums_[PLAIN][1] + sums_[PLAIN][2] + sums_[PLAIN][3]);
  }

  // The probability of each outcome, summed over the popcorn states. Every tune lists the same outcomes.
  std::map<int64_t, double> chances() {
    std::map<int64_t, double> found;
    std::vector<int> ids{1, 2, 3, 4, 5};
    for (int heavier = 1; heavier <= 5; ++heavier)
      for (int lighter = 1; lighter <= heavier; ++lighter)
        for (int spin = heavier == lighter; spin <= 1; ++spin) ids.push_back(diquark(heavier, lighter, spin));
    std::vector<Pick> made = picks({1, false, 0});
    for (int id : ids) {
      addSteps(FIRST, {id, true, 0}, 1, found);
      addSteps(AFTER_DIQUARK, {id, false, 0}, 1, found);
      double total = 0;
      bool listed = false;
      for (const Pick& pick : made)
        if (id > 5 && pick.flavour.id == id) total += pick.chance, listed = true;
      for (const Pick& pick : made)
        if (listed && pick.flavour.id == id)
          addSteps(AFTER_QUARK, pick.flavour, pick.chance / std::max(total, 1e-300), found);
      if (!listed) addSteps(AFTER_QUARK, {id, false, 0}, 1, found);
      for (int quark = 1; quark <= 5; ++quark) addLast(quark, id, found);
    }
    return found;
  }

 private:
  // How a diquark comes about: next to its antibaryon, before a popcorn meson, or with that meson.
  enum Way { PLAIN, BEFORE_MESON, WITH_MESON };
  struct Flavour {
    int id;
    bool first;
    int popcorn;
  };
  struct Pick {
    Flavour flavour;
    double chance;
  };
  struct Partner {
    int quark, spin;
    double chance;
  };
  struct Try {
    int hadron, next;
    double chance;
  };
  using Hadrons = std::map<int, double>;

  const Tune& tune_;
  double strange_, decuplet_, sharedStrange_, popcorn_, withMeson_, sharedRank_[6] = {0, 1, 1};
  // By way, shared quark, other quark and spin.
  double rates_[3][4][4][2] = {}, sums_[3][4] = {};
  std::map<std::pair<int, int>, Hadrons> hadrons_;

  double of(const std::string& name) const { return tune_.at("StringFlav:" + name); }
  double positive(const std::string& name) const { return std::max(of(name), 1e-30); }
  double newQuark(int quark) const { return (quark == 3 ? strange_ : 1) / (2 + strange_); }

  static int diquark(int one, int other, int spin) {
    return 1000 * std::max(one, other) + 100 * std::min(one, other) + 2 * spin + 1;
  }
  static int heavierOf(int pair) { return pair / 1000; }
  static int lighterOf(int pair) { return pair / 100 % 10; }
  static bool isScalar(int pair) { return pair % 10 == 1; }
  static bool lacks(int pair, int quark) { return quark != heavierOf(pair) && quark != lighterOf(pair); }

  // The SU(6) weights of the octet and the decuplet.
  std::pair<double, double> su6(int pair, bool lacksQuark) const {
    if (isScalar(pair)) return {lacksQuark ? 0.5 : 0.75, 0};
    if (lacksQuark) return {0.1667, 0.3333 * decuplet_};
    if (heavierOf(pair) == lighterOf(pair)) return {0, decuplet_};
    return {0.0833, 0.6667 * decuplet_};
  }
  double both(int pair, bool lacksQuark) const { return su6(pair, lacksQuark).first + su6(pair, lacksQuark).second; }
  double largest(int pair) const { return std::max(both(pair, false), both(pair, true)); }

  void addRates(int shared, int other, int spin) {
    int pair = diquark(shared, other, spin), strangeQuarks = (shared == 3) + (other == 3);
    double tunnelling = std::sqrt((spin ? positive("probQQ1toQQ0") : 1) * (shared == 3 ? strange_ : 1) *
                                  std::pow(positive("probSQtoQQ"), strangeQuarks));
    double half = tunnelling * (shared == other ? 6 : spin ? 3 : 1) * (other == 3 ? strange_ : 1);
    double meson = half * (other == 3 ? positive("popcornSmeson") : 1), survival = 0;
    for (int quark = 1; quark <= 3; ++quark) survival += both(pair, lacks(pair, quark)) * (quark == 3 ? strange_ : 1);
    double byWay[3] = {half * tunnelling * largest(pair), meson * largest(pair), meson * survival};
    for (int way = 0; way < 3; ++way) sums_[way][shared] += rates_[way][shared][other][spin] = byWay[way];
  }

  std::vector<Partner> partners(Way way, int shared) const {
    const auto& rates = rates_[way][std::min(shared, 3)];
    std::vector<Partner> found;
    double total = 0;
    for (int other = 1; other <= 3; ++other)
      for (int spin = shared == other; spin <= 1; ++spin) {
        double rate = rates[other][spin];
        if (shared > 3 && other == 3) rate = rates[3][1] / 2 * (spin ? 1 : rates[1][0] / rates[1][1]);
        found.push_back({other, spin, rate});
        total += rate;
      }
    for (Partner& partner : found) partner.chance /= total;
    return found;
  }

  Hadrons mesons(int quark, int antiquark) const {
    int heavier = std::max(quark, antiquark), lighter = std::min(quark, antiquark);
    std::string family = heavier < 3 ? "mesonUD" : heavier == 3 ? "mesonS" : heavier == 4 ? "mesonC" : "mesonB";
    auto rate = [&](const Multiplet& one) { return one.rate.empty() ? 1 : of(family + one.rate); };
    double total = 0;
    for (const Multiplet& one : multiplets()) total += rate(one);
    Hadrons found;
    for (const Multiplet& one : multiplets()) {
      double chance = rate(one) / total;
      if (heavier != lighter || heavier > 3) {
        int sign = heavier == lighter || (heavier % 2 == 0) == (heavier == quark) ? 1 : -1;
        found[sign * (100 * heavier + 10 * lighter + one.code)] = chance;
        continue;
      }
      double strange = std::pow(std::sin((of("theta" + one.angle) + 54.7) * M_PI / 180), 2);
      if (one.code == 1) strange = 1 - strange;
      if (heavier < 3) found[110 + one.code] = chance / 2;
      found[220 + one.code] = chance * (heavier == 3 ? 1 - strange : strange / 2) * (one.code == 1 ? of("etaSup") : 1);
      found[330 + one.code] =
          chance * (heavier == 3 ? strange : (1 - strange) / 2) * (one.code == 1 ? of("etaPrimeSup") : 1);
    }
    return found;
  }

  Hadrons baryons(int quark, int pair) const {
    std::pair<double, double> parts = su6(pair, lacks(pair, quark));
    double most = std::max(largest(pair), 1e-30), octet = parts.first / most, lambdaLike = 0;
    int high = std::max(quark, heavierOf(pair)), low = std::min(quark, lighterOf(pair));
    int middle = quark + heavierOf(pair) + lighterOf(pair) - high - low;
    Hadrons found;
    if (!isScalar(pair)) found[1000 * high + 100 * middle + 10 * low + 4] = parts.second / most;
    if (low == high) return found;
    if (low < middle && middle < high) lambdaLike = quark == high ? isScalar(pair) : isScalar(pair) ? 0.25 : 0.75;
    if (lambdaLike > 0) found[1000 * high + 100 * low + 10 * middle + 2] = octet * lambdaLike;
    if (lambdaLike < 1) found[1000 * high + 100 * middle + 10 * low + 2] = octet * (1 - lambdaLike);
    return found;
  }

  // What one try makes of a quark and an antiquark or a diquark. The rest of the probability is failure.
  const Hadrons& hadrons(int quark, int other) {
    Hadrons& known = hadrons_[{quark, other}];
    if (known.empty()) known = other > 5 ? baryons(quark, other) : mesons(quark, other);
    return known;
  }

  // What breaks the string next to a quark, before a hadron is tried.
  std::vector<Pick> picks(const Flavour& old) const {
    double baryon = of("probQQtoQ") / (1 + of("probQQtoQ"));
    if (old.first && of("suppressLeadingB")) baryon *= of(old.id < 4 ? "lightLeadingBSup" : "heavyLeadingBSup");
    std::vector<Pick> found;
    for (int quark = 1; quark <= 3; ++quark) found.push_back({{quark, false, 0}, (1 - baryon) * newQuark(quark)});
    for (Way way : {PLAIN, BEFORE_MESON}) {
      double sums[4] = {0, sums_[way][1], sums_[way][2], sums_[way][3] * (way == PLAIN ? 1 : sharedStrange_)};
      double share = baryon * (way == PLAIN ? 1 : withMeson_) / (1 + withMeson_) / (sums[1] + sums[2] + sums[3]);
      for (int shared = 1; shared <= 3; ++shared)
        for (const Partner& other : partners(way, shared))
          found.push_back({{diquark(shared, other.quark, other.spin), false, way == PLAIN ? 0 : shared},
                           share * sums[shared] * other.chance});
    }
    return found;
  }

  // The popcorn states of a diquark that the string began with.
  std::vector<Pick> firstStates(int pair) const {
    int heavier = heavierOf(pair), lighter = lighterOf(pair);
    auto gain = [&](int one, int other) { return rates_[BEFORE_MESON][one][other][1] / rates_[PLAIN][one][other][1]; };
    double odds = popcorn_ * (lighter == 3   ? sharedStrange_ * gain(3, 3)
                              : heavier == 3 ? (gain(1, 3) + sharedStrange_ * gain(3, 1)) / 2
                                             : gain(1, 2));
    if (isScalar(pair)) odds *= std::sqrt(positive("probQQ1toQQ0"));
    double ratio = sharedRank_[heavier] / sharedRank_[lighter], meson = odds / (1 + odds) / (1 + ratio);
    return {{{pair, false, 0}, 1 / (1 + odds)},
            {{pair, false, heavier}, meson},
            {{pair, false, lighter}, meson * ratio}};
  }

  void addTries(const Flavour& old, double share, std::vector<Try>& tries) {
    auto add = [&](const Hadrons& made, int sign, int next, double chance) {
      for (const auto& hadron : made) tries.push_back({sign * hadron.first, next, share * chance * hadron.second});
    };
    if (old.id <= 5) {
      for (const Pick& pick : picks(old)) add(hadrons(old.id, pick.flavour.id), 1, pick.flavour.id, pick.chance);
    } else if (old.first) {
      for (const Pick& state : firstStates(old.id)) addTries(state.flavour, state.chance, tries);
    } else if (!old.popcorn) {
      for (int quark = 1; quark <= 3; ++quark) add(hadrons(quark, old.id), -1, quark, newQuark(quark));
    } else {
      int left = heavierOf(old.id) + lighterOf(old.id) - old.popcorn;
      for (const Partner& other : partners(WITH_MESON, old.popcorn))
        add(hadrons(other.quark, left), 1, diquark(old.popcorn, other.quark, other.spin), other.chance);
    }
  }

  // PYTHIA tries until a hadron comes.
  void addSteps(Stage stage, const Flavour& old, double share, std::map<int64_t, double>& found) {
    std::vector<Try> tries;
    addTries(old, 1, tries);
    double total = 0;
    for (const Try& one : tries) total += one.chance;
    for (const Try& one : tries) found[outcomeKey(stage, old.id, one.next, one.hadron)] += share * one.chance / total;
  }

  // It has ten tries at a string's last hadron.
  void addLast(int quark, int other, std::map<int64_t, double>& found) {
    double total = 0;
    for (const auto& hadron : hadrons(quark, other)) total += hadron.second;
    total = std::max(total, 1e-30);
    for (const auto& hadron : hadrons(quark, other))
      found[outcomeKey(LAST, quark, other, hadron.first)] = hadron.second / total * (1 - std::pow(1 - total, 10));
  }
};

}  // namespace HomerHep

#endif
