#include "storage/fork_safety.hpp"

#include "storage/folder.hpp"

#include <fcntl.h>
#include <pthread.h>
#include <rocksdb/env.h>
#include <rocksdb/file_system.h>
#include <rocksdb/threadpool.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <iostream>
#include <mutex>
#include <set>

namespace troth::storage {
namespace {

using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

/// Takes the same lock as RocksDB does, so its tools still keep out. Folder keeps out this process itself.
class OwnLocks final : public rocksdb::FileSystemWrapper {
 public:
  using FileSystemWrapper::FileSystemWrapper;

  [[nodiscard]] const char* Name() const override { return "TrothOwnLocks"; }

  IOStatus LockFile(const std::string& name, const IOOptions& /*options*/, rocksdb::FileLock** held,
                    IODebugContext* /*debug*/) override {
    *held = nullptr;
    auto lock = std::make_unique<Lock>();
    lock->file = Descriptor{::open(name.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0644)};
    struct flock whole {};
    whole.l_type = F_WRLCK;
    if (!lock->file || ::fcntl(lock->file.get(), F_SETLK, &whole) != 0)
      return IOStatus::IOError("cannot lock " + name, std::generic_category().message(errno));
    lock->uninherited = Uninherited{lock->file.get()};
    *held = lock.release();
    return IOStatus::OK();
  }

  IOStatus UnlockFile(rocksdb::FileLock* held, const IOOptions& /*options*/,
                      IODebugContext* /*debug*/) override {
    delete held;
    return IOStatus::OK();
  }

 private:
  struct Lock final : rocksdb::FileLock {
    Descriptor file;
    Uninherited uninherited;
  };
};

/// One thread, which starts with the first job.
class Worker {
 public:
  Worker() = default;
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  ~Worker() { pool_->WaitForJobsAndJoinAllThreads(); }

  void submit(std::function<void()> job) {
    pool_->SetBackgroundThreads(1);
    pool_->SubmitJob(std::move(job));
  }

 private:
  std::unique_ptr<rocksdb::ThreadPool> pool_{rocksdb::NewThreadPool(0)};
};

class OwnThreads final : public rocksdb::EnvWrapper {
 public:
  explicit OwnThreads(std::unique_ptr<Env> rest) : EnvWrapper(std::move(rest)) {
    file_system_ = target()->GetFileSystem();
    system_clock_ = target()->GetSystemClock();
  }

  [[nodiscard]] const char* Name() const override { return "TrothOwnThreads"; }

  void Schedule(void (*job)(void*), void* argument, Priority priority, void* /*tag*/,
                void (* /*unschedule*/)(void*)) override {
    (priority == HIGH ? flusher_ : compactor_).submit([job, argument] { job(argument); });
  }
  /// A job that runs while its database closes sees that, and ends at once.
  int UnSchedule(void* /*tag*/, Priority /*priority*/) override { return 0; }

  int GetBackgroundThreads(Priority priority) override { return priority == HIGH || priority == LOW ? 1 : 0; }
  void SetBackgroundThreads(int /*count*/, Priority /*priority*/) override {}
  void IncBackgroundThreadsIfNeeded(int /*count*/, Priority /*priority*/) override {}
  int ReserveThreads(int /*count*/, Priority /*priority*/) override { return 0; }
  int ReleaseThreads(int /*count*/, Priority /*priority*/) override { return 0; }

 private:
  Worker flusher_;
  Worker compactor_;
};

constinit std::atomic<int> timer_uses = 0;
constinit std::atomic<bool> timer_is_lost = false;
constinit std::atomic<bool> timer_is_gone = false;
constinit std::mutex pauses_mutex;
constinit std::set<const std::function<void()>*>* pauses = nullptr;

void exit_before_the_timer(int status, void* /*unused*/) {
  timer_is_gone = true;
  if (!timer_is_lost) {
    const std::lock_guard lock{pauses_mutex};
    for (const std::function<void()>* pause : *pauses) (*pause)();
    return;
  }
  std::cout.flush();
  std::clog.flush();
  std::fflush(nullptr);
  ::_exit(status);
}

}  // namespace

std::unique_ptr<rocksdb::Env> own_environment(const std::shared_ptr<rocksdb::FileSystem>& files) {
  return std::make_unique<OwnThreads>(rocksdb::NewCompositeEnv(std::make_shared<OwnLocks>(files)));
}

TimerUse::TimerUse(std::function<void()> pause) : pause_(std::move(pause)) {
  // Exit handlers run last first, and the timer exists by now. So this one comes before its destructor.
  static constinit pthread_once_t once = PTHREAD_ONCE_INIT;
  ::pthread_once(&once, [] {
    pauses = new std::set<const std::function<void()>*>;
    ::pthread_atfork(nullptr, nullptr, [] { timer_is_lost = timer_uses > 0; });
    ::on_exit(exit_before_the_timer, nullptr);
  });
  ++timer_uses;
  const std::lock_guard lock{pauses_mutex};
  pauses->insert(&pause_);
}

TimerUse::~TimerUse() {
  const std::lock_guard lock{pauses_mutex};
  pauses->erase(&pause_);
  --timer_uses;
}

bool TimerUse::is_gone() { return timer_is_gone; }

}  // namespace troth::storage
