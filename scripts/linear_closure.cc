// For linear_closure.py: semileptonic top pairs, each hadronized with several cards, as a toy detector sees them.
#include "Pythia8/FJcore.h"
#include "Pythia8/Pythia.h"

using namespace Pythia8;
using fjcore::PseudoJet;
using Jets = vector<PseudoJet>;

namespace {

// The layouts of ENTRY and SEEN in linear_closure.py. What an event lacks is NaN.
struct Entry { float px, py, pz, mass; int pdgId; short status, mother1, mother2, daughter1, daughter2, unused; };
const int MOST_JETS = 12;
struct Seen { float tracks, hard, jets, light, bottom, w, top, isolation, entries, axes[MOST_JETS][3]; };

PseudoJet of(const Vec4& p) { return {p.px(), p.py(), p.pz(), p.e()}; }

double response(const Particle& one) { return one.isHadron() ? 0.9 - 0.6 / (1 + one.e() / 10) : 1; }

Jets visible(const Event& event, int lepton) {
  Jets found;
  for (int i = 0; i < event.size(); ++i)
    if (event[i].isFinal() && i != lepton && event[i].isVisible() && abs(event[i].pz()) < 12.2 * event[i].pT())
      found.push_back(of(event[i].p() * response(event[i])));
  return found;
}

Jets clustered(const Jets& particles, double least) {
  fjcore::ClusterSequence sequence(particles, fjcore::JetDefinition(fjcore::antikt_algorithm, 0.4));
  return fjcore::sorted_by_pt(sequence.inclusive_jets(least));
}

// The hardest one within ΔR = 0.4, or -1.
int matched(const Jets& jets, const PseudoJet& axis) {
  for (size_t i = 0; i < jets.size(); ++i)
    if (jets[i].delta_R(axis) < 0.4) return i;
  return -1;
}

// What is selected by the partons alone.
struct Partons {
  int lepton = 0;
  // The jets of the W's two quarks, of the b beside them, and of the other b.
  PseudoJet jet[4];
  bool has[4], hasW, hasTop, hasLepton;

  explicit Partons(const Event& event) {
    int quark[4] = {};
    for (int i = 0; i < event.size(); ++i) {
      if (event[i].statusAbs() != 23) continue;
      int mother = event[event[i].mother1()].id(), last = event[i].iBotCopyId();
      if (mother == 24 && event[i].isCharged()) lepton = last;
      if (mother == -24) quark[event[i].id() > 0] = last;
      if (abs(mother) == 6) quark[2 + (mother > 0)] = last;
    }
    Jets jets = clustered(visible(event, lepton), 20);
    int at[4];
    for (int i = 0; i < 4; ++i) at[i] = matched(jets, of(event[quark[i]].p()));
    for (int i = 0; i < 4; ++i) {
      has[i] = at[i] >= 0 && std::count(at, at + 4, at[i]) == 1 && abs(jets[at[i]].eta()) < 2.5;
      if (has[i]) jet[i] = jets[at[i]];
    }
    hasW = has[0] && has[1] && abs((jet[0] + jet[1]).m() - 80) < 25;
    hasTop = hasW && has[2] && abs((jet[0] + jet[1] + jet[2]).m() - 170) < 40;
    hasLepton = event[lepton].pT() > 25 && abs(event[lepton].eta()) < 2.5 && matched(jets, of(event[lepton].p())) < 0;
  }
};

Seen observe(const Event& event, const Partons& partons) {
  Seen seen = {0, 0, 0, NAN, NAN, NAN, NAN, NAN, float(event.size()), {}};
  for (int i = 0; i < event.size(); ++i)
    if (event[i].isFinal() && event[i].isCharged() && abs(event[i].eta()) < 2.5)
      ++seen.tracks, seen.hard += event[i].pT() > 0.5;
  Jets particles = visible(event, partons.lepton), jets = clustered(particles, 5);
  for (const PseudoJet& jet : jets)
    if (jet.pt() > 20 && abs(jet.eta()) < 2.5 && seen.jets < MOST_JETS) {
      float* axis = seen.axes[int(seen.jets++)];
      axis[0] = jet.pt(), axis[1] = jet.eta(), axis[2] = jet.phi_std();
    }
  int at[4];
  float sums[2] = {}, counts[2] = {};
  for (int i = 0; i < 4; ++i)
    if ((at[i] = partons.has[i] ? matched(jets, partons.jet[i]) : -1) >= 0)
      sums[i / 2] += 100 * jets[at[i]].pt() / partons.jet[i].pt(), ++counts[i / 2];
  seen.light = sums[0] / counts[0], seen.bottom = sums[1] / counts[1];
  if (partons.hasW && at[0] >= 0 && at[1] >= 0 && at[0] != at[1]) {
    seen.w = (jets[at[0]] + jets[at[1]]).m();
    if (partons.hasTop && at[2] >= 0 && at[2] != at[0] && at[2] != at[1])
      seen.top = (jets[at[0]] + jets[at[1]] + jets[at[2]]).m();
  }
  if (partons.hasLepton) {
    PseudoJet lepton = of(event[partons.lepton].p());
    seen.isolation = 0;
    for (const PseudoJet& one : particles) seen.isolation += one.delta_R(lepton) < 0.3 ? 1000 * one.pt() : 0;
  }
  return seen;
}

std::unique_ptr<Pythia> started(const char* data, const char* card) {
  std::unique_ptr<Pythia> pythia(new Pythia(data, false));
  std::istringstream lines(card);
  return pythia->readFile(lines) && pythia->init() ? std::move(pythia) : nullptr;
}

template <class T> void write(std::ofstream& file, const vector<T>& rows) {
  file.write(reinterpret_cast<const char*>(rows.data()), rows.size() * sizeof(T));
}

}  // namespace

// The first card makes the partons, and each other one hadronizes them `repeats` times. Of the second, the records
// are kept. Returns how many sets of partons were dropped since one hadronization failed, or -1 for a bad card.
extern "C" int simulate(const char* data, int size, const char** cards, const int* repeats, int sets,
                        const char* seenPath, const char* recordPath) {
  vector<std::unique_ptr<Pythia>> pythias;
  for (int i = 0; i < size; ++i) {
    pythias.push_back(started(data, cards[i]));
    if (!pythias.back()) return -1;
  }
  fjcore::ClusterSequence::set_fastjet_banner_stream(nullptr);
  std::ofstream seenFile(seenPath, std::ios::binary), recordFile(recordPath, std::ios::binary);
  int dropped = 0;
  while (sets > 0) {
    if (!pythias[0]->next()) continue;
    Partons partons(pythias[0]->event);
    vector<Seen> seen;
    vector<Entry> entries;
    bool good = true;
    for (int i = 1; i < size; ++i)
      for (int repeat = 0; good && repeat < repeats[i]; ++repeat) {
        const Event& event = pythias[i]->event = pythias[0]->event;
        if (!(good = pythias[i]->forceHadronLevel(false))) break;
        seen.push_back(observe(event, partons));
        for (int j = 0; i == 1 && j < event.size(); ++j) {
          const Particle& p = event[j];
          entries.push_back({float(p.px()), float(p.py()), float(p.pz()), float(p.m()), p.id(), short(p.statusHepMC()),
                             short(p.mother1()), short(p.mother2()), short(p.daughter1()), short(p.daughter2()), 0});
        }
      }
    if (good) write(seenFile, seen), write(recordFile, entries), --sets;
    else ++dropped;
  }
  return dropped;
}
