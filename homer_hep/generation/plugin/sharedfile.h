// The file of a recording. All the Pythia objects of a process that name it write to it, and share its event ids.
#ifndef HOMER_SHAREDFILE_H
#define HOMER_SHAREDFILE_H

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <fstream>

#include "header.h"
#include "model.h"

namespace HomerHep {

// Held for every use of a SharedFile.
struct FileLock : std::lock_guard<std::mutex> {
  FileLock() : std::lock_guard<std::mutex>(mutex()) {}
  static std::mutex& mutex() {
    static std::mutex one;
    return one;
  }
};

class SharedFile {
 public:
  // Null for a Pythia that is not to record. Call `leave` on any other.
  static std::shared_ptr<SharedFile> join(const std::string& path, const Values& values, bool overwrite) {
    static std::vector<std::shared_ptr<SharedFile>> known;
    auto found = std::find_if(known.rbegin(), known.rend(),
                              [&](const std::shared_ptr<SharedFile>& file) { return file->isAt(path); });
    std::shared_ptr<SharedFile> file = found == known.rend() ? nullptr : *found;
    if (file && file->atInit_.at("ProcessLevel:all") == json(true) && values.at("ProcessLevel:all") == json(false) &&
        file->streams_) {
      warn("a Pythia object with ProcessLevel:all = off is taken for the host's decayer, and records nothing in " +
           path + ".");
      return nullptr;
    }
    if (file && (file->streams_ || !overwrite || file->difference(values).empty())) {
      file->check(values);
      if (file->streams_)
        warn("several Pythia objects record into " + path + ". Their events are numbered in the order in which they "
             "finish, unless the host sets Homer:event.");
      else file->reopen(path);
    } else {
      known.push_back(file = std::make_shared<SharedFile>(path, values, overwrite));
    }
    ++file->streams_;
    return file;
  }

  SharedFile(const std::string& path, const Values& values, bool overwrite) : path_(path), atInit_(values) {
    if (overwrite && isForeign())
      throw Refusal(path_ + " exists and is no recording, so it is never replaced. Name another Homer:histories.");
    open(O_CREAT | (overwrite ? O_TRUNC : O_EXCL));
  }

  // One header describes all the events.
  void check(const Values& values) const {
    std::string name = difference(values);
    if (!name.empty())
      throw Refusal(path_ + " holds events with another " + name + ". Give each set-up its own Homer:histories.");
  }

  uint64_t nextId(uint32_t run, uint64_t first) { return first + counted_[{run, first}]++; }

  // After the first event, since PYTHIA derives some settings while it starts.
  void describe(Pythia8::Pythia& pythia) {
    if (!described_.empty()) return;
    described_ = valuesIn(pythia);
    std::string header = headerOf(pythia, described_);
    uint32_t sizes[2] = {FORMAT, uint32_t(header.size())};
    put("HOMERREC", 8);
    put(sizes, sizeof sizes);
    put(header.data(), header.size());
  }

  void put(const void* data, size_t size) {
    for (const char* bytes = static_cast<const char*>(data); size;) {
      ssize_t written = ::write(descriptor_, bytes, size);
      if (written < 0 && errno == EINTR) continue;
      if (written < 0) fail();
      bytes += written, size -= written, size_ += written;
    }
  }

  // An empty block marks the end, so that a file from a killed job is never taken for a whole one.
  void leave() {
    if (--streams_) return;
    const char end[END_BYTES] = {};
    if (described_.empty()) ::unlink(path_.c_str());
    else if (!failed_) put(end, END_BYTES);
    ::fstat(descriptor_, &status_);
    ::close(descriptor_);
  }

 private:
  static constexpr int END_BYTES = 6 * sizeof(uint32_t);

  std::string path_;
  Values atInit_, described_;
  std::map<std::pair<uint32_t, uint64_t>, uint64_t> counted_;
  struct stat status_;
  off_t size_ = 0;
  int descriptor_ = -1, streams_ = 0;
  bool failed_ = false;

  std::string difference(const Values& values) const {
    return !described_.empty() && firstDifference(values, described_).empty() ? "" : firstDifference(values, atInit_);
  }

  // A finished file counts only if it is as this process left it.
  bool isAt(const std::string& path) const {
    struct stat now;
    if (::stat(path.c_str(), &now) || now.st_dev != status_.st_dev || now.st_ino != status_.st_ino) return false;
    return streams_ || (size_ && !failed_ && now.st_size == size_ && now.st_mtime == status_.st_mtime);
  }

  // A pipe or an empty file has nothing to lose.
  bool isForeign() const {
    struct stat now;
    if (::stat(path_.c_str(), &now) || !S_ISREG(now.st_mode) || !now.st_size) return false;
    char head[8] = {};
    std::ifstream(path_, std::ios::binary).read(head, sizeof head);
    return std::memcmp(head, "HOMERREC", sizeof head) != 0;
  }

  void open(int mode) {
    descriptor_ = ::open(path_.c_str(), O_WRONLY | O_APPEND | O_CLOEXEC | mode, 0666);
    if (descriptor_ < 0 && errno == EEXIST)
      throw Refusal(path_ + " exists. Give each job its own Homer:histories, or set Homer:overwrite = on.");
    if (descriptor_ < 0 || ::fstat(descriptor_, &status_)) fail();
  }

  // For a host that makes a new Pythia after it has destroyed the last.
  void reopen(const std::string& path) {
    path_ = path;
    open(0);
    if (::ftruncate(descriptor_, size_ -= END_BYTES)) fail();
    warn("a new Pythia object adds its events to those that this process has recorded in " + path + ".");
  }

  [[noreturn]] void fail() {
    failed_ = true;
    throw Refusal("Cannot write " + path_ + ": " + std::strerror(errno) + ".");
  }
};

}  // namespace HomerHep

#endif
