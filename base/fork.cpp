#include <troth/fork.hpp>

#include <troth/errors.hpp>

#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <map>
#include <mutex>
#include <utility>

namespace troth {
namespace {

struct OpenFile {
  int descriptor;
  dev_t device;
  ino_t inode;
};

struct LeftAlone {
  std::shared_ptr<const void> thing;
  LeftAlone* next;
};

// None of these has a destructor, so that a manager at namespace scope can use them at any time.
constinit std::atomic<std::uint64_t> generation = 0;
constinit std::atomic<long> process = 0;
constinit std::atomic<LeftAlone*> left_alone = nullptr;  // So that a leak checker can reach them.
constinit std::atomic<std::uint64_t> forks = 0;
constinit std::atomic<unsigned> pauses = 0;
constinit thread_local unsigned own_pauses = 0;
constinit std::mutex gate;  // A fork holds it, so that no new pause begins.
constinit std::mutex files_mutex;
constinit std::map<std::uint64_t, OpenFile>* files = nullptr;
constinit std::uint64_t last_ticket = 0;

void before_fork() {
  gate.lock();
  for (unsigned held = pauses; held > 0; held = pauses) pauses.wait(held);
  files_mutex.lock();
  ++forks;
}

void in_parent() {
  files_mutex.unlock();
  gate.unlock();
}

/// The number stays taken, so whatever still holds it cannot reach a file that the child opens later.
void disarm(const OpenFile& file) {
  struct stat status {};
  if (::fstat(file.descriptor, &status) != 0 || status.st_dev != file.device || status.st_ino != file.inode)
    return;
  const int null = ::open("/dev/null", O_RDWR | O_CLOEXEC);
  if (null < 0 || ::dup3(null, file.descriptor, O_CLOEXEC) < 0) ::close(file.descriptor);
  if (null >= 0) ::close(null);
}

void in_child() {
  ++generation;
  process = ::getpid();
  if (files != nullptr) {
    for (auto& entry : *files) disarm(std::exchange(entry.second, {-1, 0, 0}));
  }
  in_parent();
}

void watch_forks() noexcept {
  static constinit pthread_once_t once = PTHREAD_ONCE_INIT;
  ::pthread_once(&once, [] {
    process = ::getpid();
    ::pthread_atfork(before_fork, in_parent, in_child);
  });
}

}  // namespace

HomeProcess::HomeProcess() noexcept : generation_(generation) {
  watch_forks();
  process_ = process;
}

bool HomeProcess::is_inherited() const noexcept { return generation_ != generation; }

void HomeProcess::refuse_if_inherited(std::string_view kind, std::string_view name) const {
  if (!is_inherited()) return;
  throw IllegalState{(name.empty() ? "this " + std::string{kind} : std::string{kind} + " " + quote(name)) +
                     " belongs to process " + std::to_string(process_) +
                     ", and cannot be used after a fork\nhint: fork first, and open a manager in each "
                     "process. Each needs a journal of its own, or a shared one"};
}

void leave_alone(std::shared_ptr<const void> inherited) noexcept {
  // NOLINTNEXTLINE(bugprone-unhandled-exception-at-new): to destroy it instead would harm the parent.
  auto* const entry = new LeftAlone{std::move(inherited), nullptr};
  entry->next = left_alone.exchange(entry);
}

Uninherited::Uninherited(int descriptor) {
  watch_forks();
  struct stat status {};
  if (::fstat(descriptor, &status) != 0) return;
  ::fcntl(descriptor, F_SETFD, FD_CLOEXEC);
  const std::lock_guard lock{files_mutex};
  if (files == nullptr) files = new std::map<std::uint64_t, OpenFile>;
  files->emplace(++last_ticket, OpenFile{descriptor, status.st_dev, status.st_ino});
  ticket_ = last_ticket;
}

Uninherited::Uninherited(Uninherited&& other) noexcept : ticket_(std::exchange(other.ticket_, 0)) {}

Uninherited& Uninherited::operator=(Uninherited&& other) noexcept {
  Uninherited taken{std::move(other)};
  std::swap(ticket_, taken.ticket_);
  return *this;
}

Uninherited::~Uninherited() {
  if (ticket_ == 0) return;
  const std::lock_guard lock{files_mutex};
  files->erase(ticket_);
}

ForkPause::ForkPause() {
  watch_forks();
  if (own_pauses++ > 0) return;
  const std::lock_guard lock{gate};
  ++pauses;
}

ForkPause::~ForkPause() {
  if (--own_pauses == 0 && --pauses == 0) pauses.notify_all();
}

std::uint64_t fork_count() noexcept {
  watch_forks();
  return forks;
}

}  // namespace troth
