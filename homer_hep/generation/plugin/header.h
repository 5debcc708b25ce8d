// The header of a recording: the set-up of its PYTHIA, as JSON.
#ifndef HOMER_HEADER_H
#define HOMER_HEADER_H

#include <random>

#include "Pythia8/Pythia.h"

namespace HomerHep {

inline std::string json(const std::string& text) {
  std::string out = "\"";
  for (unsigned char letter : text) {
    if (letter == '"' || letter == '\\') out += '\\';
    out += letter < ' ' ? ' ' : letter;
  }
  return out + "\"";
}
inline std::string json(bool value) { return value ? "true" : "false"; }
inline std::string json(int value) { return std::to_string(value); }
inline std::string json(double value) {
  std::ostringstream out;
  out.imbue(std::locale::classic());
  out << std::scientific << std::setprecision(16) << value;
  return out.str();
}
template <class T>
std::string json(const std::vector<T>& values) {
  std::string out;
  for (const T& value : values) out += (out.empty() ? "" : ",") + json(value);
  return "[" + out + "]";
}

// The value of each setting, as JSON.
using Values = std::map<std::string, std::string>;

template <class Entry>
void collect(const std::map<std::string, Entry>& entries, Values& values) {
  for (const auto& entry : entries) values[entry.second.name] = json(entry.second.valNow);
}

inline Values valuesIn(Pythia8::Pythia& pythia) {
  Pythia8::Settings& s = pythia.settings;
  Values values{{"4:m0", json(pythia.particleData.m0(4))}, {"5:m0", json(pythia.particleData.m0(5))}};
  collect(s.getFlagMap(""), values), collect(s.getModeMap(""), values), collect(s.getParmMap(""), values);
  collect(s.getWordMap(""), values), collect(s.getFVecMap(""), values), collect(s.getMVecMap(""), values);
  collect(s.getPVecMap(""), values), collect(s.getWVecMap(""), values);
  for (const char* name : {"xmlPath", "Homer:event", "Homer:zeroWeights"}) values.erase(name);
  return values;
}

// The first setting that differs and decides what a recording's rows mean, or nothing. Seeds and processes do not.
inline std::string firstDifference(const Values& one, const Values& other) {
  for (const Values* values : {&one, &other})
    for (const auto& entry : *values) {
      const std::string& name = entry.first;
      if (one.count(name) && other.count(name) && one.at(name) == other.at(name)) continue;
      for (const char* start :
           {"String", "Fragmentation:", "ClosePacking:", "Ropewalk:", "BeamRemnants:hardRemnantBaryon", "4:m0", "5:m0",
            "TimeShower:alphaS", "TimeShower:pTmin", "PartonShowers:", "ProcessLevel:all", "Beams:id", "Beams:e",
            "Beams:p", "Homer:drawnFrom", "Homer:particles", "Homer:breaks", "Homer:decayed"})
        if (name.rfind(start, 0) == 0) return name;
    }
  return "";
}

inline std::string headerOf(Pythia8::Pythia& pythia, const Values& values) {
  std::string settings;
  for (const auto& entry : values) settings += (settings.empty() ? "" : ",") + json(entry.first) + ":" + entry.second;
  double sqrtS = pythia.flag("ProcessLevel:all") ? pythia.info.eCM() : pythia.event[0].m();
  std::random_device device;
  std::string id = std::to_string(device()) + "-" + std::to_string(device());
  return "{\"id\":" + json(id) + ",\"sqrtS\":" + json(sqrtS) + ",\"card\":" + json(pythia.settings.getReadHistory()) +
         ",\"settings\":{" + settings + "}}";
}

}  // namespace HomerHep

#endif
