// The PYTHIA plugin of homer-hep: it draws z from a model, weighs breaks, and records histories.
// docs/plugin.md has its settings. It is under the GPL, version 3 or later.
#include "Pythia8/Plugins.h"
#include "anchor.h"
#include "chain.h"
#include "drawing.h"
#include "factors.h"
#include "recording.h"
#include "weights.h"

using namespace Pythia8;
using HomerHep::Refusal;
using HomerHep::Sums;

class Homer : public UserHooks {
 public:
  Homer(Pythia* pythia, Settings*, Logger*) : pythia_(*pythia) { stayLoaded(); }

  // PYTHIA makes the hook once, and calls this in every init().
  bool initAfterBeams() override {
    model_.reset(), weights_.reset(), factors_.reset(), sums_ = Sums(), vetoing_.clear();
    drawn_ = -1;
    shared_ = recordsBreaks_ = false;
    if (isRepeat()) return true;
    // Drawing empties PYTHIA's list of fragmentation models.
    auto anchor = anchor_.lock();
    try {
      joinOtherHooks();
      if (given("Homer:model")) useModel(word("Homer:model"));
      else if (flag("Homer:weights") || !flag("Homer:draw") || word("Homer:variation") != "nominal")
        throw Refusal("Homer:weights, Homer:draw and Homer:variation need a model. Set Homer:model.");
      if (flag("Homer:decayed") && !(given("Homer:histories") && flag("Homer:particles")))
        throw Refusal("Homer:decayed needs Homer:histories and Homer:particles = on.");
      if (fragmentation_ && drawn_ < 0)
        throw Refusal("This Pythia object has drawn from a model, and cannot go back to its own f(z). Make a new one.");
      record();
    } catch (const Refusal& error) {
      HomerHep::tell(error);
      return false;
    }
    holdOn(anchor);
    recordsBreaks_ = recording_ && flag("Homer:breaks");
    vetoGluonSplitting_ = flag("Homer:vetoGluonSplitting");
    return true;
  }

  // Among several hooks, PYTHIA tells only one that claims canChangeFragPar about breaks.
  // This one claims it, changes nothing, and passes the calls on to those that asked for them.
  bool canChangeFragPar() override { return shared_; }
  bool doChangeFragPar(StringFlav*, StringZ*, StringPT*, int, double, vector<int>, const StringEnd*) override {
    return true;
  }

  bool canVetoFSREmission() override { return flag("Homer:vetoGluonSplitting"); }
  bool doVetoFSREmission(int sizeBefore, const Event& event, int, bool) override {
    const Particle& emitted = event[sizeBefore + 1];
    return vetoGluonSplitting_ && emitted.isQuark() && event[emitted.mother1()].id() == 21;
  }

  // After a failed hadronization PYTHIA starts again from here: what came before was rejected.
  bool canVetoPartonLevel() override { return true; }
  bool doVetoPartonLevel(const Event&) override {
    accepted_.assign(accepted_.size(), false);
    sums_.rejectAll();
    junctionLegs_.clear();
    return false;
  }

  bool canVetoFragmentation() override { return recordsBreaks_ || model_; }

  void setStringEnds(const StringEnd* positive, const StringEnd* negative, vector<int> partons) override {
    if (!inEvent_ && (recording_ || weights_))
      throw Refusal("homer-hep: a string broke outside Pythia::next(), so its event is unknown. Use next(), "
                    "with ProcessLevel:all = off for partons of your own, in place of forceHadronLevel().");
    if (fragmentation_) {
      fragmentation_->z.ends[0] = positive;
      fragmentation_->z.ends[1] = negative;
      fragmentation_->z.made = &made_;
    }
    made_ = {};
    if (!recordsBreaks_ && !weights_) return;
    finishChain();
    sums_.startChain();
    // A junction leg has no final two: its last try stands or falls with the string after it.
    if (!negative) junctionLegs_[partons[0]] = accepted_.size();
    accepted_.push_back(false);
    chain_.start(positive, negative, std::move(partons), pythia_.event);
  }

  bool doVetoFragmentation(Particle hadron, const StringEnd* end) override {
    HomerHep::Break cut = HomerHep::breakAt(*end, made_);
    ++made_[end->fromPos];
    if (recordsBreaks_) {
      hadrons_.push_back({hadron.p(), hadron.status(), hadron.mother1(), chain_.isFar()});
      // Rounding to single precision must not make ln(1 - z) infinite.
      recording_->breaks.push_back({min(float(end->zHad), std::nextafter(1.f, 0.f)), float(cut.dpx), float(cut.dpy),
                                    float(cut.mass), end->fromPos, float(cut.stringPx), float(cut.stringPy),
                                    float(cut.mT2), cut.idOld, cut.idNew, end->idHad, int(accepted_.size()) - 1,
                                    false, NAN, NAN,
                                    int8_t(chain_.stageAt(*end) + HomerHep::UNSEEN_BIT * chain_.isUnseen(*end))});
    }
    if (weights_) weigh(cut, *end);
    bool vetoed = false;
    for (UserHooks* hook : vetoing_) vetoed = vetoed || hook->doVetoFragmentation(hadron, end);
    if (recordsBreaks_ || weights_) chain_.step(*end, hadron.p(), vetoed);
    return vetoed;
  }

  bool doVetoFragmentation(Particle one, Particle two, const StringEnd* first, const StringEnd* second) override {
    chain_.join(one.p(), two.p(), pythia_.event);
    for (UserHooks* hook : vetoing_)
      if (hook->doVetoFragmentation(one, two, first, second)) return true;
    return false;
  }

  bool doVetoFinalTwo(Particle one, Particle two, const StringEnd* first, const StringEnd* second) override {
    for (UserHooks* hook : vetoing_)
      if (hook->doVetoFinalTwo(one, two, first, second)) return true;
    const HomerHep::FinalTwo* last = finishChain();
    sums_.acceptChain(), setWeights();
    if (!recordsBreaks_) return false;
    if (last) {
      const Particle& hadron = last->fromPos ? one : two;
      recording_->finalTwos.back().eta = hadron.p().eta(), recording_->finalTwos.back().phi = hadron.p().phi();
    }
    accepted_.back() = true;
    for (const auto& leg : junctionLegs_) accepted_[leg.second] = true;
    junctionLegs_.clear();
    return false;
  }

  void onBeginEvent() override {
    inEvent_ = true;
    hadrons_.clear();
    accepted_.clear();
    junctionLegs_.clear();
    sums_.clear();
    chain_.drop();
    if (recording_) recording_->breaks.resize(recording_->firstBreak), recording_->finalTwos.clear();
  }

  // Among several hooks, PYTHIA may call this twice for an event.
  void onEndEvent(PhysicsBase::Status status) override {
    bool keep = inEvent_ && recording_ && status == PhysicsBase::COMPLETE;
    inEvent_ = false;
    finishChain();
    if (!keep) return;
    finishBreaks();
    recording_->add();
  }

 private:
  struct Hadron {
    Vec4 p;
    int status, mother;
    bool far;
  };

  Pythia& pythia_;
  vector<Hadron> hadrons_;
  HomerHep::Chain chain_;
  HomerHep::Made made_{};
  std::shared_ptr<const HomerHep::Model> model_;
  std::shared_ptr<HomerHep::ModelFragmentation> fragmentation_;
  std::unique_ptr<HomerHep::Recording> recording_;
  std::unique_ptr<HomerHep::BookedWeights> weights_;
  std::unique_ptr<HomerHep::Factors> factors_;
  std::weak_ptr<HomerHep::Anchor> anchor_;
  vector<UserHooks*> vetoing_;
  vector<bool> accepted_;
  map<int, size_t> junctionLegs_;
  Sums sums_;
  vector<double> ofZ_;
  int drawn_ = -1;
  bool shared_ = false, inEvent_ = false, recordsBreaks_ = false, vetoGluonSplitting_ = false;

  bool given(const string& name) { return word(name) != "void"; }

  // The files and ids that Pythia objects share must outlive each of them.
  static void stayLoaded() {
    static const char here = 0;
    Dl_info library;
    if (dladdr(&here, &library)) dlopen(library.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
  }

  // By name, since it may come from another copy of the library.
  static bool isOurs(const UserHooks& hook) { return !strcmp(typeid(hook).name(), typeid(Homer).name()); }

  // A hook's own userHooksPtr is always null.
  vector<UserHooksPtr> allHooks() {
    auto all = std::dynamic_pointer_cast<UserHooksVector>(infoPtr->userHooksPtr);
    return all ? all->hooks : vector<UserHooksPtr>{infoPtr->userHooksPtr};
  }

  // A card that is read twice before init() loads the plugin twice. The first does the work.
  bool isRepeat() {
    for (const auto& hook : allHooks())
      if (isOurs(*hook)) return hook.get() != this;
    return false;
  }

  void holdOn(std::shared_ptr<HomerHep::Anchor> anchor) {
    bool listed = anchor && !fragmentation_;
    if (!anchor) anchor_ = anchor = std::make_shared<HomerHep::Anchor>();
    if (!listed) pythia_.addFragmentationPtr(anchor);
    anchor->hooks.insert(infoPtr->userHooksPtr);
    for (const auto& hook : allHooks()) anchor->hooks.insert(hook);
    anchor->hooked = true;
    // PYTHIA resets the weight groups of fragmentation whenever it starts on the hadrons.
    anchor->beforeStrings = [this] { setWeights(); };
  }

  void record() {
    string path = word("Homer:histories"), zeroWeights = toLower(word("Homer:zeroWeights"));
    if (recording_ && recording_->path == path) return recording_->resume();
    if (!recording_ && parm("Homer:event") >= 0)
      throw Refusal("Homer:event is for the host to set before each next(). In a card, use Homer:firstEvent.");
    recording_.reset();
    if (!given("Homer:histories")) return;
    if (zeroWeights != "void" && zeroWeights != "keep" && zeroWeights != "skip")
      throw Refusal("Homer:zeroWeights is keep or skip, not " + zeroWeights + ".");
    for (const auto& entry : settingsPtr->getFlagMap("Merging:do"))
      if (zeroWeights == "void" && entry.second.valNow && !entry.second.valDefault)
        throw Refusal("With " + entry.second.name + " = on some events have weight 0, and the ids depend on whether "
                      "the host keeps them. Set Homer:zeroWeights = keep or skip.");
    recording_ = HomerHep::Recording::start(pythia_, path);
  }

  // PYTHIA tells nobody when it gives a chain up.
  const HomerHep::FinalTwo* finishChain() {
    const HomerHep::FinalTwo* last = chain_.finish();
    if (last && recordsBreaks_)
      recording_->finalTwos.push_back({float(last->dpx), float(last->dpy), float(last->order), last->fromPos,
                                       last->idOld, last->idNew, last->idHad, last->idOther, last->idLast,
                                       int(accepted_.size()) - 1, false, NAN, NAN, int8_t(last->stage)});
    if (last && factors_) factors_->add(*last, sums_.whole), setWeights();
    return last;
  }

  // generation/buffer.py does the same, and says why.
  void finishBreaks() {
    const Event& event = pythia_.event;
    auto onLeg = [](int status) { return status == 85 || status == 86; };
    int next = 0;
    for (size_t i = 0; i < hadrons_.size(); ++i) {
      HomerHep::BreakRow& row = recording_->breaks[recording_->firstBreak + i];
      Hadron& hadron = hadrons_[i];
      if (!(row.accepted = accepted_[row.chain])) {
        row.stage += HomerHep::EARLY_BIT * hadron.far;
        continue;
      }
      if (onLeg(hadron.status)) {
        while (next < event.size() && !onLeg(event[next].statusAbs())) ++next;
        if (next == event.size() || event[next].id() != row.idHad || event[next].statusAbs() != hadron.status ||
            event[next].mother1() != hadron.mother)
          continue;
        hadron.p = event[next++].p();
      }
      row.eta = hadron.p.eta();
      row.phi = hadron.p.phi();
    }
    for (HomerHep::FinalTwoRow& row : recording_->finalTwos)
      if (!(row.accepted = accepted_[row.chain])) row.eta = NAN, row.phi = NAN;
  }

  void joinOtherHooks() {
    bool watchesBreaks = given("Homer:model") || (given("Homer:histories") && flag("Homer:breaks"));
    for (const auto& hook : allHooks()) {
      if (hook.get() == this || !watchesBreaks) continue;
      shared_ = true;
      if (isOurs(*hook)) continue;
      if (hook->canChangeFragPar())
        throw Refusal("Another hook changes or records the fragmentation while strings break (canChangeFragPar), "
                      "so the density of each z is unknown. Remove that hook; Homer:histories records.");
      if (hook->canVetoFragmentation()) vetoing_.push_back(hook.get());
    }
  }

  vector<double> valuesOf(const string& name) {
    Settings& s = *settingsPtr;
    if (isdigit(name[0])) return {particleDataPtr->m0(stoi(name))};
    if (s.isFlag(name)) return {double(s.flag(name))};
    if (s.isMode(name)) return {double(s.mode(name))};
    if (s.isParm(name)) return {s.parm(name)};
    if (s.isPVec(name)) return s.pvec(name);
    return {};
  }

  // generation/showers.py does the same.
  void checkShower() {
    for (const auto& setting : model_->settings) {
      if (setting.name != "PartonShowers:model") continue;
      int fitted = setting.values.at(0);
      bool loaded = false;
      for (const string& plugin : wvec("Init:plugins")) loaded |= loadsShower(plugin);
      if (loaded || mode(setting.name) != fitted)
        throw Refusal("The model's shower settings were fitted with PartonShowers:model = " + std::to_string(fitted) +
                      ", and another shower does not use them. Use that one, or a model that changes f(z) alone.");
    }
  }

  // As Dire does, which is a plugin.
  bool loadsShower(const string& plugin) {
    size_t first = plugin.find("::");
    if (first == string::npos) return false;
    string name = plugin.substr(first + 2, plugin.find("::", first + 2) - first - 2);
    return name != "Homer" && type_plugin(plugin.substr(0, first), name, loggerPtr) == typeid(ShowerModel).name();
  }

  static bool same(double x, double y) { return std::abs(x - y) <= 1e-9 * std::abs(y); }

  // The settings that the weights take to the model's values, with PYTHIA's own. samples/baseline.py chooses the same.
  HomerHep::Tune weighedSettings() {
    if (!flag("Homer:weights")) return {};
    HomerHep::Tune own = HomerHep::reachedTune(*settingsPtr);
    // A model of an earlier format keeps the weights that it gave when PYTHIA has its settings.
    for (const auto& setting : model_->variations[drawn_].tuned)
      if (own.count(setting.first) && (model_->storedFormat > 2 || !same(own[setting.first], setting.second)))
        return own;
    return {};
  }

  void checkSettings(const HomerHep::Variation& variation, const HomerHep::Tune& weighed) {
    map<string, HomerHep::Setting> wanted;
    for (const auto& setting : model_->settings) wanted[setting.name] = setting;
    for (const auto& setting : variation.tuned) wanted[setting.first] = {setting.first, true, {setting.second}};
    std::ostringstream wrong, other;
    for (const auto& entry : wanted) {
      const HomerHep::Setting& setting = entry.second;
      vector<double> found = valuesOf(setting.name);
      if (weighed.count(setting.name) || (found.empty() && !setting.needed)) continue;
      if (found.size() == setting.values.size() && equal(found.begin(), found.end(), setting.values.begin(), same))
        continue;
      std::ostringstream& out = setting.needed ? wrong : other;
      out << " " << setting.name << " =" << std::setprecision(10);
      for (double value : setting.values) out << " " << value;
      out << ".";
    }
    if (!wrong.str().empty())
      throw Refusal("The model needs other settings than the card's:" + wrong.str() +
                    (flag("Homer:weights") ? " No weight reaches them." : "") +
                    " Put the lines from homer-hep export last in the card.");
    if (!other.str().empty()) HomerHep::warn("the model was fitted with other settings:" + other.str());
  }

  void useModel(const string& path) {
    model_ = std::make_shared<const HomerHep::Model>(path);
    const auto& variations = model_->variations;
    string names;
    for (size_t i = 0; i < variations.size(); ++i) {
      if (toLower(variations[i].name) == toLower(word("Homer:variation"))) drawn_ = i;
      names += " " + variations[i].name;
    }
    if (drawn_ < 0) throw Refusal("The model has no variation " + word("Homer:variation") + ". It has:" + names + ".");
    checkShower();
    HomerHep::Tune weighed = weighedSettings();
    checkSettings(variations[drawn_], weighed);
    bool thermal = mode("Fragmentation:model") != 0, ropes = flag("Ropewalk:RopeHadronization");
    bool remnants = flag("BeamRemnants:hardRemnantBaryon") && parm("BeamRemnants:dampPopcorn") < 1;
    if (thermal || remnants || (ropes && flag("Ropewalk:doFlavour")))
      throw Refusal("With thermal fragmentation, flavour ropes or hard remnant baryons, z does not follow the "
                    "model's baseline. Switch them off.");
    if (flag("Homer:weights")) bookWeights(weighed);
    if (flag("Homer:draw")) return startDrawing();
    if (!flag("Homer:weights") || word("Homer:variation") != "nominal")
      throw Refusal("With Homer:draw = off, set Homer:weights = on, and leave Homer:variation out.");
    drawn_ = -1;
  }

  void startDrawing() {
    // These take z from parts of PYTHIA that a plugin cannot reach.
    for (string name : {"RHadrons:allow", "HiddenValley:fragment", "HadronLevel:Rescatter", "LowEnergyQCD:all",
                        "LowEnergyQCD:nonDiffractive", "VariationFrag:z"})
      if (flag(name)) throw Refusal("z cannot be drawn from a model with " + name + " = on. Switch it off.");
    if (!infoPtr->weightContainerPtr->weightsFragmentation.weightParms[WeightsFragmentation::Z].empty())
      throw Refusal("PYTHIA's own variations of z assume its own f(z). Take them out of VariationFrag:list.");
    // One for all calls of init(), since PYTHIA keeps a bare pointer to it.
    if (!fragmentation_) fragmentation_ = std::make_shared<HomerHep::ModelFragmentation>();
    fragmentation_->z.use(model_, drawn_);
    pythia_.setFragmentationPtr(fragmentation_);
    settingsPtr->addWord("Homer:drawnFrom", model_->variations[drawn_].record);
  }

  void bookWeights(const HomerHep::Tune& weighed) {
    if (model_->isNetwork() && flag("Homer:draw"))
      throw Refusal("A model of the paper's method has no variations to weigh. Set Homer:draw or Homer:weights off.");
    string left;
    for (const auto& setting : model_->variations[0].tuned)
      if (!weighed.count(setting.first)) left += (left.empty() ? "" : ", ") + setting.first;
    if (model_->variations.size() > 1 && !left.empty())
      HomerHep::warn(weighed.empty() ? "these weights vary f(z) alone, not the settings fitted with it."
                                     : "these weights do not vary the model's " + left + ".");
    if (!weighed.empty()) weighFactors(weighed);
    weights_.reset(new HomerHep::BookedWeights(*infoPtr->weightContainerPtr, *settingsPtr, *model_));
    sums_ = Sums(model_->variations.size());
  }

  void weighFactors(const HomerHep::Tune& own) {
    vector<HomerHep::Tune> targets;
    bool changes = false;
    for (const auto& variation : model_->variations) {
      HomerHep::Tune target = own;
      auto take = [&](const string& name, double value) {
        if (own.count(name)) target[name] = same(own.at(name), value) ? own.at(name) : value;
      };
      for (const auto& setting : model_->settings)
        if (setting.values.size() == 1) take(setting.name, setting.values[0]);
      for (const auto& setting : variation.tuned) take(setting.first, setting.second);
      changes |= target != own;
      targets.push_back(target);
    }
    if (!changes) return;
    HomerHep::checkReach(*settingsPtr, own, targets);
    factors_.reset(new HomerHep::Factors(own, targets));
    if (flag("Homer:draw") && targets[drawn_] != own)
      HomerHep::warn("PYTHIA draws flavours and kicks with other settings than the model's, so these events follow "
                     "the model only with its weights.");
  }

  // At every break, since another plugin may write the event out before this one hears of its end.
  void weigh(const HomerHep::Break& cut, const StringEnd& end) {
    vector<double>& sums = chain_.isFar() && model_->hasLeading() ? sums_.open : sums_.whole;
    ofZ_.assign(sums.size(), 0);
    model_->addLogWeights(cut, end.zHad, ofZ_);
    for (size_t i = 0; i < sums.size(); ++i) sums[i] += ofZ_[i] - (drawn_ < 0 ? 0 : ofZ_[drawn_]);
    double pT2 = cut.dpx * cut.dpx + cut.dpy * cut.dpy;
    if (factors_) factors_->add(chain_.stageAt(end), cut.idOld, cut.idNew, end.idHad, pT2, sums);
    setWeights();
  }

  void setWeights() {
    for (size_t i = 0; weights_ && i < sums_.whole.size(); ++i) weights_->set(i, exp(sums_.total(i)));
  }
};

static void addSettings(Settings* settings) {
  settings->addWord("Homer:model", "void");
  settings->addWord("Homer:variation", "nominal");
  settings->addFlag("Homer:draw", true);
  settings->addFlag("Homer:weights", false);
  settings->addWord("Homer:histories", "void");
  settings->addFlag("Homer:overwrite", false);
  settings->addFlag("Homer:breaks", true);
  settings->addFlag("Homer:particles", false);
  settings->addFlag("Homer:decayed", false);
  settings->addMode("Homer:run", 1, true, false, 0, 0, true);
  settings->addMode("Homer:firstEvent", 0, true, false, 0, 0, true);
  // Not a mode, which has only 31 bits.
  settings->addParm("Homer:event", -1, false, false, 0, 0);
  settings->addWord("Homer:zeroWeights", "void");
  settings->addMode("Homer:blockEvents", 200, true, false, 1, 0, true);
  settings->addFlag("Homer:vetoGluonSplitting", false);
}

PYTHIA8_PLUGIN_CLASS(UserHooks, Homer, true, true, true)
PYTHIA8_PLUGIN_SETTINGS(addSettings)
PYTHIA8_PLUGIN_PARALLEL(false)
PYTHIA8_PLUGIN_VERSIONS(PYTHIA_VERSION_INTEGER)
