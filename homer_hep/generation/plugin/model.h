// A model file, as generation/fztable.py writes it: reading it, and the weight of one break.
#ifndef HOMER_MODEL_H
#define HOMER_MODEL_H

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <fstream>
#include <sstream>
#include <string>
#include <vector>

#include "messages.h"

namespace HomerHep {

constexpr int FORMAT = 4;

// The constants of weights/basis.py, lund.py and leading.py.
constexpr int LEADING_BREAKS = 3, CODES = 37, Z_INTERVALS = 16, Z_SPLINES = 19, MT2_SPLINES = 4, NORM_INTERVALS = 52;
constexpr double MT2_SCALE = 0.3, LN_MT2_LOW = -5., LN_MT2_STEP = 0.25;

// Besides the nominal one. generation/fztable.py has the same limit.
constexpr int MAX_VARIATIONS = 5000;

// What a break follows at its end of the string, as in weights/factors.py. LAST marks a string's last hadron.
enum Stage { FIRST, AFTER_QUARK, AFTER_DIQUARK, LAST };

inline bool isDiquark(int id) { return std::abs(id) > 1000 && std::abs(id) < 10000; }
inline bool isTriplet(int id) { return (id > 0) != isDiquark(id); }

inline int flavourCode(int idOld, int idNew) {
  auto kind = [](int id) { return id == 3 ? 1 : id > 1000 && id < 10000 ? 2 : 0; };
  int old = std::abs(idOld), heaviest = kind(old) == 2 ? old / 1000 : old;
  if (heaviest > 8) return CODES - 1;
  return (std::min(std::max(heaviest - 3, 0), 3) * 3 + kind(old)) * 3 + kind(std::abs(idNew));
}

// The four uniform cubic B-splines that are not zero at a position.
struct Cubic {
  int first;
  double value[4];
  Cubic(double position, int intervals) {
    position = std::min(std::max(position, 0.), double(intervals));
    first = std::min(int(position), intervals - 1);
    double t = position - first, s = 1 - t;
    value[0] = s * s * s / 6;
    value[1] = (3 * t - 6) * t * t / 6 + 2. / 3;
    value[2] = (3 * s - 6) * s * s / 6 + 2. / 3;
    value[3] = t * t * t / 6;
  }
  static Cubic alongZ(double z) { return Cubic((std::sqrt(z) - std::sqrt(1 - z) + 1) / 2 * Z_INTERVALS, Z_INTERVALS); }
  double of(const double* all) const {
    const double* c = all + first;
    return value[0] * c[0] + value[1] * c[1] + value[2] * c[2] + value[3] * c[3];
  }
};

// The baseline's density for one combination of flavours.
struct Shape {
  double a, b, c, bowler, bowlerMT2;
  double bowlerAt(double mT2) const { return bowler + bowlerMT2 * mT2; }
};

// What a model of the direct fit changes for one combination of flavours.
struct Tilt {
  double a, b, splines[Z_SPLINES][MT2_SPLINES], logNorm[NORM_INTERVALS + 3];
  // The coefficient of one spline in z, at an m_T^2 given by `across`.
  double along(int spline, const std::array<double, 4>& across) const {
    const double* c = splines[spline];
    return c[0] * across[0] + c[1] * across[1] + c[2] * across[2] + c[3] * across[3];
  }
};

inline std::array<double, 4> acrossMT2(double mT2) {
  double t = mT2 / (mT2 + MT2_SCALE), s = 1 - t;
  return {{s * s * s, 3 * t * s * s, 3 * t * t * s, t * t * t}};
}

// A perceptron of rectified units. Each layer holds its biases, then one row of weights for each input.
struct Network {
  std::vector<std::vector<std::vector<double>>> layers;
  double operator()(std::vector<double> values) const {
    for (size_t layer = 0; layer < layers.size(); ++layer) {
      std::vector<double> next = layers[layer][0];
      for (size_t in = 0; in < values.size(); ++in) {
        if (layer && values[in] <= 0) continue;
        const double value = values[in], *row = layers[layer][in + 1].data();
        for (size_t out = 0; out < next.size(); ++out) next[out] += value * row[out];
      }
      values.swap(next);
    }
    return values[0];
  }
};

// What a weight may depend on, besides z.
struct Break {
  int idOld, idNew;
  double dpx, dpy, mass, fromPos, stringPx, stringPy, mT2;
  bool leading;
};

struct Variation {
  // `record` is the text by which a sample remembers that it was drawn from this variation.
  std::string name, record;
  std::vector<Tilt> tilts;
  // The PYTHIA settings that were fitted with f(z).
  std::vector<std::pair<std::string, double>> tuned;
};

// A setting of the model's baseline. One that is not `needed` leaves f(z) as it is.
struct Setting {
  std::string name;
  bool needed;
  std::vector<double> values;
};

class Model {
 public:
  std::vector<Setting> settings;
  std::vector<Shape> shapes;
  std::vector<Variation> variations;
  // The format that the model itself was stored in, which may be older than this file's.
  int storedFormat = 0;

  explicit Model(const std::string& path) : path_(path) {
    std::ifstream file(path, std::ios::binary);
    if (!file) throw Refusal("Cannot read the model file " + path + ". Check Homer:model.");
    std::string mark;
    int format = 0;
    uint32_t checksum = 0;
    if (!(file >> mark >> format >> checksum) || mark != "homer-fz")
      throw Refusal(path + " is not a model file. Write one with: homer-hep export MODEL --format card");
    if (format > FORMAT) throw Refusal(path + " is of a newer format than this plugin reads. Build the plugin again.");
    file.ignore(1);
    std::ostringstream body;
    body << file.rdbuf();
    if (crc32(body.str()) != checksum) damaged();
    in_.imbue(std::locale::classic());
    in_.str(body.str());
    parse();
    storedFormat = (in_ >> std::ws).eof() ? format : next<int>();
    if ((in_ >> std::ws).eof()) std::copy_n(kinds_[false], CODES, kinds_[true]);
    else parseKinds(true);
    in_.str("");
  }

  bool hasLeading() const { return !std::equal(kinds_[false], kinds_[false] + CODES, kinds_[true]); }
  bool isNetwork() const { return !g1_.layers.empty(); }
  // The index in `shapes` and `tilts`, or -1 for flavours that the model leaves alone.
  int kindOf(const Break& cut) const { return kinds_[cut.leading][flavourCode(cut.idOld, cut.idNew)]; }

  double g1(const Break& cut, double logitZ) const {
    std::vector<double> inputs{logitZ,      cut.dpx,      cut.dpy,      cut.mass,
                               cut.fromPos, cut.stringPx, cut.stringPy, std::log(cut.mT2)};
    for (size_t i = 0; i < inputs.size(); ++i) inputs[i] = (inputs[i] - mean_[i]) / scale_[i];
    return g1_(inputs);
  }

  // Add ln w of one break to the sum of each variation.
  void addLogWeights(const Break& cut, double z, std::vector<double>& sums) const {
    if (isNetwork()) {
      double g2 = g2_({(cut.stringPx - mean_[5]) / scale_[5], (cut.stringPy - mean_[6]) / scale_[6]});
      sums[0] += g1(cut, std::log(z / (1 - z))) - g2;
      return;
    }
    int kind = kindOf(cut);
    if (kind < 0) return;
    double aTerm = std::log1p(-z), bTerm = -cut.mT2 * (1 / z - 1) - shapes[kind].bowlerAt(cut.mT2) * std::log(z);
    Cubic along = Cubic::alongZ(z), norm((std::log(cut.mT2) - LN_MT2_LOW) / LN_MT2_STEP, NORM_INTERVALS);
    auto across = acrossMT2(cut.mT2);
    for (size_t index = 0; index < variations.size(); ++index) {
      const Tilt& tilt = variations[index].tilts[kind];
      sums[index] += tilt.a * aTerm + tilt.b * bTerm - norm.of(tilt.logNorm);
      for (int i = 0; i < 4; ++i) sums[index] += along.value[i] * tilt.along(along.first + i, across);
    }
  }

 private:
  std::string path_;
  std::istringstream in_;
  int kinds_[2][CODES];
  std::vector<double> mean_, scale_;
  Network g1_, g2_;

  static uint32_t crc32(const std::string& text) {
    uint32_t crc = ~0u;
    for (unsigned char byte : text) {
      crc ^= byte;
      for (int bit = 0; bit < 8; ++bit) crc = (crc >> 1) ^ (crc & 1 ? 0xEDB88320u : 0);
    }
    return ~crc;
  }

  [[noreturn]] void damaged() const {
    throw Refusal("The model file " + path_ + " is damaged. Copy it again, or export it again.");
  }

  template <class T>
  T next() {
    T value;
    if (!(in_ >> value)) damaged();
    return value;
  }

  size_t count() {
    int value = next<int>();
    if (value < 0 || value > 100000) damaged();
    return value;
  }

  std::vector<double> numbers() {
    std::vector<double> values(count());
    for (double& value : values) value = next<double>();
    return values;
  }

  void parseNetwork(Network& network, size_t inputs) {
    network.layers.resize(count());
    for (auto& layer : network.layers) {
      for (size_t row = 0; row <= inputs; ++row) {
        layer.push_back(numbers());
        if (layer.back().empty() || layer.back().size() != layer[0].size()) damaged();
      }
      inputs = layer[0].size();
    }
  }

  void parseVariation(Variation& variation) {
    variation.name = next<std::string>();
    variation.record = next<std::string>();
    variation.tuned.resize(count());
    for (auto& setting : variation.tuned) {
      setting.first = next<std::string>();
      setting.second = next<double>();
    }
    variation.tilts.resize(count());
    for (Tilt& tilt : variation.tilts) {
      tilt.a = next<double>();
      tilt.b = next<double>();
      for (auto& row : tilt.splines)
        for (double& value : row) value = next<double>();
      for (double& value : tilt.logNorm) value = next<double>();
    }
  }

  void parseKinds(bool leading) {
    for (int& kind : kinds_[leading])
      if ((kind = next<int>()) >= int(shapes.size())) damaged();
  }

  void parse() {
    settings.resize(count());
    for (auto& setting : settings) {
      setting.name = next<std::string>();
      setting.needed = next<int>();
      setting.values = numbers();
    }
    shapes.resize(count());
    for (Shape& shape : shapes)
      for (double* value : {&shape.a, &shape.b, &shape.c, &shape.bowler, &shape.bowlerMT2}) *value = next<double>();
    parseKinds(false);
    int wanted = next<int>();
    if (wanted < 0) damaged();
    if (wanted > MAX_VARIATIONS + 1)
      throw Refusal(path_ + " has " + std::to_string(wanted - 1) + " variations, and the limit is " +
                    std::to_string(MAX_VARIATIONS) + ". Export a model with fewer.");
    variations.resize(wanted);
    for (Variation& variation : variations) parseVariation(variation);
    mean_ = numbers();
    scale_ = numbers();
    parseNetwork(g1_, 8);
    parseNetwork(g2_, 2);
    if (variations.empty() || (isNetwork() && (mean_.size() != 8 || scale_.size() != 8 || g2_.layers.empty())))
      damaged();
    for (const Variation& variation : variations)
      if (!isNetwork() && variation.tilts.size() != shapes.size()) damaged();
  }
};

}  // namespace HomerHep

#endif
