// A PYTHIA program that is not linked with homer-hep: host XMLDIR CARD EVENTS [HABIT...].
// It prints a row for each event that it keeps: the number of final particles, and every weight by name.
// The habits are those of frameworks:
//   blocks   three times over, reads the card and then blockN.cmnd if there is one, calls init(), and makes EVENTS
//   fresh    makes a new Pythia for each block
//   rehook   replaces the hooks before the second block
//   twice    reads the card twice
//   threads  runs three Pythia objects at once
//   decayer  also gives the card to a Pythia without a hard process
//   groups   prints the weight groups after the first, in place of the weights
//   zeros    gives every third event weight 0, and makes another in its place
//   numbers  numbers the events itself, and makes every other one twice
#include <thread>

#include "Pythia8/Pythia.h"

using namespace Pythia8;

static std::set<string> habits;
static std::mutex printing;

struct Zeros : UserHooks {
  int seen = 0;
  bool canVetoPartonLevel() override { return true; }
  bool doVetoPartonLevel(const Event&) override {
    if (++seen % 3 == 0) infoPtr->weightContainerPtr->setWeightNominal(0);
    return false;
  }
};

static void print(const Pythia& pythia, long long number) {
  const Info& info = pythia.info;
  std::ostringstream row;
  row << "ROW " << number << " final=" << pythia.event.nFinal() << std::scientific << std::setprecision(9);
  if (habits.count("groups")) {
    for (int i = 1; i < info.nWeightGroups(); ++i) row << " " << info.getGroupName(i) << "=" << info.getGroupWeight(i);
  } else {
    auto names = info.weightNameVector();
    auto values = info.weightValueVector();
    for (size_t i = 1; i < names.size(); ++i) row << " " << names[i] << "=" << values[i];
  }
  if (habits.count("numbers")) row << " event=" << number;
  std::lock_guard<std::mutex> lock(printing);
  std::cout << "\n" + row.str() + "\n" << std::flush;
}

static void stream(char* argv[], int index) {
  std::unique_ptr<Pythia> pythia, decayer;
  long long number = 5000000000LL * (index + 1);
  for (int block = 0; block < (habits.count("blocks") ? 3 : 1); ++block) {
    if (habits.count("fresh")) pythia.reset();
    if (!pythia) pythia.reset(new Pythia(argv[1], false));
    if (habits.count("zeros")) pythia->addUserHooksPtr(make_shared<Zeros>());
    if (habits.count("rehook") && block) pythia->setUserHooksPtr(make_shared<Zeros>());
    if (habits.count("twice")) pythia->readFile(argv[2]);
    if (!pythia->readFile(argv[2])) exit(1);
    if (std::ifstream more{"block" + to_string(block) + ".cmnd"}) pythia->readFile(more);
    if (index || block) {
      pythia->readString("Random:setSeed = on");
      pythia->readString("Random:seed = " + to_string(10 * index + block));
    }
    if (!pythia->init()) exit(1);
    if (habits.count("decayer")) {
      decayer.reset(new Pythia(argv[1], false));
      if (!decayer->readFile(argv[2]) || !decayer->readString("ProcessLevel:all = off") || !decayer->init()) exit(1);
      decayer->event.append(15, 1, 0, 0, 0., 0., 0., 1.77682, 1.77682);
      decayer->next();
    }
    for (int made = 0; made < std::stoi(argv[3]);) {
      if (habits.count("numbers")) pythia->settings.parm("Homer:event", number);
      if (habits.count("numbers") && made % 2) pythia->next();
      if (!pythia->next() || pythia->info.weight() == 0) continue;
      print(*pythia, number++);
      ++made;
    }
  }
}

int main(int argc, char* argv[]) {
  habits.insert(argv + 4, argv + argc);
  std::vector<std::thread> others;
  for (int index = 1; habits.count("threads") && index < 3; ++index) others.emplace_back(stream, argv, index);
  stream(argv, 0);
  for (std::thread& other : others) other.join();
}
