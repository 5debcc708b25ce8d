// The settings of flavours and kicks that a weight can change, and the changes that none can. See weights/reach.py.
#ifndef HOMER_REACH_H
#define HOMER_REACH_H

#include "Pythia8/Pythia.h"
#include "flavours.h"

namespace HomerHep {

// The values that PYTHIA runs with, of every setting that the weights reach.
inline Tune reachedTune(Pythia8::Settings& settings) {
  Tune tune{{"StringFlav:suppressLeadingB", settings.flag("StringFlav:suppressLeadingB")}};
  auto add = [&](const std::string& name) { tune[name] = settings.parm(name); };
  for (std::string name :
       {"sigma", "enhancedFraction", "enhancedWidth", "widthPreStrange", "widthPreQQ0", "widthPreQQ1"})
    add("StringPT:" + name);
  for (std::string name : {"probStoUD", "probQQtoQ", "probSQtoQQ", "probQQ1toQQ0", "etaSup", "etaPrimeSup",
                           "decupletSup", "popcornRate", "popcornSpair", "popcornSmeson", "lightLeadingBSup",
                           "heavyLeadingBSup"})
    add("StringFlav:" + name);
  for (const Multiplet& multiplet : multiplets()) {
    add("StringFlav:theta" + multiplet.angle);
    for (std::string family : {"UD", "S", "C", "B"})
      if (!multiplet.rate.empty()) add("StringFlav:meson" + family + multiplet.rate);
  }
  return tune;
}

// Whether two tunes differ in a setting whose name has this start.
inline bool differ(const Tune& one, const Tune& other, const std::string& start) {
  for (const auto& entry : one)
    if (entry.first.rfind(start, 0) == 0 && entry.second != other.at(entry.first)) return true;
  return false;
}

inline std::string shown(const std::string& name, double value) {
  std::ostringstream out;
  out << name << " = " << value;
  return out.str();
}

inline bool opens(const std::map<int64_t, double>& before, const std::map<int64_t, double>& after) {
  auto other = after.begin();
  for (const auto& outcome : before)
    if ((other++)->second > 1e-9 && outcome.second < 1e-13) return true;
  return false;
}

[[noreturn]] inline void refuseOpening(const std::string& settings) {
  throw Refusal("PYTHIA runs with" + settings + " so it never draws what the model or a variation would open, and no "
                "weight can make that up. Give PYTHIA the model's value, or another with which that happens.");
}

// For a target that opens a channel: names the settings that do.
[[noreturn]] inline void refuseOpening(const Tune& source, const Tune& target) {
  std::map<int64_t, double> before = FlavourRules(source).chances();
  std::string alone, changed;
  for (const auto& entry : source) {
    Tune one = source;
    if ((one[entry.first] = target.at(entry.first)) == entry.second || entry.first.rfind("StringFlav:", 0)) continue;
    changed += " " + shown(entry.first, entry.second) + ",";
    if (opens(before, FlavourRules(one).chances())) alone += " " + shown(entry.first, entry.second) + ",";
  }
  refuseOpening(alone.empty() ? changed : alone);
}

// All but the opening of a channel of flavours, which takes the tables.
inline void checkReach(Pythia8::Settings& settings, const Tune& source, const std::vector<Tune>& targets) {
  auto parms = settings.getParmMap("String");
  const std::string sigma = "StringPT:sigma", share = "StringPT:enhancedFraction";
  for (const Tune& target : targets) {
    for (const auto& entry : target) {
      auto found = parms.find(Pythia8::toLower(entry.first));
      if (found == parms.end() || entry.second == source.at(entry.first)) continue;
      const Pythia8::Parm& parm = found->second;
      if ((parm.hasMin && entry.second < parm.valMin) || (parm.hasMax && entry.second > parm.valMax))
        throw Refusal("A variation of the model has " + shown(entry.first, entry.second) + ", which is outside "
                      "PYTHIA's range, so it has no weight. Use a model that changes f(z) alone.");
    }
    if (differ(source, target, "StringPT:") && !(source.at(sigma) && target.at(sigma)))
      throw Refusal("No weight leads to or from " + sigma + " = 0. Give PYTHIA the model's value.");
    if (!source.at(share) && target.at(share)) refuseOpening(" " + shown(share, 0) + ",");
  }
  std::string other = settings.parm("BeamRemnants:dampPopcorn") < 1 ? "BeamRemnants:dampPopcorn" : "";
  for (const char* name : {"StringPT:thermalModel", "StringPT:mT2suppression", "StringPT:closePacking",
                           "ClosePacking:doClosePacking", "Ropewalk:RopeHadronization",
                           "StringFragmentation:doStrangeJunctions"})
    if (settings.isFlag(name) && settings.flag(name)) other = name;
  if (!other.empty())
    throw Refusal("With " + other + ", flavours and kicks follow other rules, so no weight reaches the model's "
                  "StringFlav and StringPT settings. Remove that line, or use a model that changes f(z) alone.");
}

}  // namespace HomerHep

#endif
