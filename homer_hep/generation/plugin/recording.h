// Writing events and their histories as a recording. inputs/recordings.py reads it; docs/formats.md has its layout.
#ifndef HOMER_RECORDING_H
#define HOMER_RECORDING_H

#include "Pythia8/Pythia.h"
#include "products.h"
#include "sharedfile.h"

namespace HomerHep {

// As in io/rows.py.
constexpr int EARLY_BIT = 4, UNSEEN_BIT = 8;

#pragma pack(push, 1)
struct EventRow {
  uint32_t run;
  uint64_t event;
  double weight;
  int32_t primaryFlavour, particles, breaks, decayed, finalTwos, products;
};
struct ParticleRow {
  float px, py, pz, mass;
  int32_t id, charge;
};
struct BreakRow {
  float z, dpx, dpy, mass;
  bool fromPos;
  float stringPx, stringPy, mT2;
  int32_t idOld, idNew, idHad, chain;
  bool accepted;
  float eta, phi;
  int8_t stage;
};
struct DecayedRow {
  float px, py, pz, mass;
  int32_t id;
  bool weak, primary;
};
struct FinalTwoRow {
  float dpx, dpy, order;
  bool fromPos;
  int32_t idOld, idNew, idHad, idOther, idLast, chain;
  bool accepted;
  float eta, phi;
  int8_t stage;
};
struct ProductRow {
  int32_t id, mother;
  bool first;
  int32_t idPos, idNeg;
  float eta, phi;
};
#pragma pack(pop)

// The events of one Pythia object.
class Recording {
 public:
  // The breaks of the block so far. Those from `firstBreak` on are the current event's.
  std::vector<BreakRow> breaks;
  size_t firstBreak = 0;
  // Those of the current event.
  std::vector<FinalTwoRow> finalTwos;

  // As the card names it.
  const std::string path;

  // Null for a Pythia that is not to record.
  static std::unique_ptr<Recording> start(Pythia8::Pythia& pythia, const std::string& path) {
    Values values = valuesIn(pythia);
    FileLock lock;
    auto file = SharedFile::join(path, values, pythia.flag("Homer:overwrite"));
    return std::unique_ptr<Recording>(file ? new Recording(pythia, path, file) : nullptr);
  }

  ~Recording() {
    FileLock lock;
    if (file_) unfinished().all.erase(this);
    finish();
  }

  // For a further init().
  void resume() {
    Values values = valuesIn(pythia_);
    FileLock lock;
    file_->check(values);
  }

  void add() {
    const Pythia8::Event& event = pythia_.event;
    double weight = pythia_.info.weight(), named = pythia_.parm("Homer:event");
    if (named < 0 && !keeps(weight * pythia_.info.mergingWeight())) return;
    uint32_t run = pythia_.mode("Homer:run");
    FileLock lock;
    // A thread may outlive the program's exit.
    if (!file_) return;
    file_->describe(pythia_);
    uint64_t number = named < 0 ? file_->nextId(run, pythia_.mode("Homer:firstEvent")) : uint64_t(named);
    if (!events_.empty() && events_.back().run == run && events_.back().event == number) dropLast();
    if (events_.size() >= blockEvents_) flush();
    if (events_.empty()) blockEvents_ = pythia_.mode("Homer:blockEvents");
    EventRow row{run, number, weight, 0, 0, int32_t(breaks.size() - firstBreak), 0, int32_t(finalTwos.size()), 0};
    firstBreak = breaks.size();
    finalTwos_.insert(finalTwos_.end(), finalTwos.begin(), finalTwos.end());
    if (histories_) row.products = addProducts(event);
    for (int i = 0; particles_ && i < event.size(); ++i) {
      const Pythia8::Particle& p = event[i];
      if (p.statusAbs() == 23 && p.idAbs() <= 6) row.primaryFlavour = std::max(row.primaryFlavour + 0, p.idAbs());
      if (p.isFinal()) {
        finals_.push_back({float(p.px()), float(p.py()), float(p.pz()), float(p.m()), p.id(),
                           int32_t(std::lround(p.charge()))});
        ++row.particles;
      } else if (decayed_ && p.statusAbs() > 80 && p.isHadron()) {
        row.decayed += addDecayed(event, i);
      }
    }
    events_.push_back(row);
    // An event that the host has numbered waits for the next, which may be another try of it.
    if (named < 0 && events_.size() >= blockEvents_) flush();
  }

 private:
  // Finishes the files of a program that exits without destroying its Pythia.
  struct Unfinished {
    std::set<Recording*> all;
    ~Unfinished() {
      FileLock lock;
      for (Recording* recording : all) recording->finish();
    }
  };
  static Unfinished& unfinished() {
    static Unfinished recordings;
    return recordings;
  }

  Pythia8::Pythia& pythia_;
  std::shared_ptr<SharedFile> file_;
  bool particles_, decayed_, histories_;
  size_t blockEvents_ = 0;
  std::vector<EventRow> events_;
  std::vector<ParticleRow> finals_;
  std::vector<DecayedRow> hadrons_;
  std::vector<FinalTwoRow> finalTwos_;
  std::vector<ProductRow> products_;
  std::vector<Group> groups_;

  Recording(Pythia8::Pythia& pythia, const std::string& name, std::shared_ptr<SharedFile> file)
      : path(name),
        pythia_(pythia),
        file_(file),
        particles_(pythia.flag("Homer:particles")),
        decayed_(pythia.flag("Homer:decayed")),
        histories_(pythia.flag("Homer:breaks")) {
    unfinished().all.insert(this);
  }

  bool keeps(double weight) {
    if (weight != 0) return true;
    std::string choice = Pythia8::toLower(pythia_.word("Homer:zeroWeights"));
    if (choice == "void")
      warn("an event of weight 0 was given an id. If the host drops such events, set Homer:zeroWeights = skip.");
    return choice != "skip";
  }

  void dropLast() {
    EventRow last = events_.back();
    events_.pop_back();
    finals_.resize(finals_.size() - last.particles);
    hadrons_.resize(hadrons_.size() - last.decayed);
    finalTwos_.resize(finalTwos_.size() - last.finalTwos);
    products_.resize(products_.size() - last.products);
    breaks.erase(breaks.begin() + firstBreak - last.breaks, breaks.begin() + firstBreak);
    firstBreak -= last.breaks;
  }

  bool addDecayed(const Pythia8::Event& event, int index) {
    const Pythia8::Particle& p = event[index];
    int quark = heaviestQuark(p.id());
    bool weak = quark == 4 || quark == 5;
    int last = std::max(p.daughter1(), p.daughter2());
    // A copy with another momentum, as Bose-Einstein shifts make, is no decay.
    if (last == 0 || (last == p.daughter1() && event[last].id() == p.id())) return false;
    for (int i = p.daughter1(); weak && i <= last; ++i) weak = heaviestQuark(event[i].id()) != quark;
    bool primary = event[p.iTopCopyId()].statusAbs() < 90;
    hadrons_.push_back({float(p.px()), float(p.py()), float(p.pz()), float(p.m()), p.id(), weak, primary});
    return true;
  }

  int addProducts(const Pythia8::Event& event) {
    size_t before = products_.size();
    findGroups(event, groups_);
    for (const Group& group : groups_) {
      Pythia8::Vec4 total;
      for (int i = group.first; i <= group.last; ++i) total += event[i].p();
      float eta = total.eta(), phi = total.phi();
      for (int i = group.first; i <= group.last; ++i)
        products_.push_back({event[i].id(), group.mother, i == group.first, group.idPos, group.idNeg, eta, phi});
    }
    return products_.size() - before;
  }

  template <class Row>
  void put(std::vector<Row>& rows, size_t count) {
    file_->put(rows.data(), count * sizeof(Row));
    rows.erase(rows.begin(), rows.begin() + count);
  }

  void flush() {
    if (events_.empty()) return;
    uint32_t counts[6] = {uint32_t(events_.size()),  uint32_t(finals_.size()),    uint32_t(firstBreak),
                          uint32_t(hadrons_.size()), uint32_t(finalTwos_.size()), uint32_t(products_.size())};
    file_->put(counts, sizeof counts);
    put(events_, counts[0]), put(finals_, counts[1]), put(breaks, counts[2]), put(hadrons_, counts[3]);
    put(finalTwos_, counts[4]), put(products_, counts[5]);
    firstBreak = 0;
  }

  void finish() {
    if (!file_) return;
    try {
      flush();
      file_->leave();
    } catch (const Refusal& error) {
      tell(error);
    }
    file_.reset();
  }
};

}  // namespace HomerHep

#endif
