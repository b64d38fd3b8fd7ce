#include <troth/errands.hpp>

#include "base/tasks/driver.hpp"

#include <list>
#include <mutex>
#include <thread>

namespace troth {

class Errands::Thread {
 public:
  void add(Task<> task) {
    home.refuse_if_inherited("background thread");
    Entries entry;
    entry.emplace_back(std::move(task));
    const std::lock_guard lock{mutex_};
    if (stopped_) return;
    if (!thread_.joinable()) thread_ = std::thread{[this] { serve(); }};
    arrivals_.splice(arrivals_.end(), entry);
    changed_.set();
  }

  void stop() {
    if (home.is_inherited()) return;
    Entries unstarted;
    std::unique_lock lock{mutex_};
    stopped_ = true;
    changed_.set();
    unstarted.swap(arrivals_);
    std::thread thread = std::move(thread_);
    lock.unlock();
    if (thread.joinable()) thread.join();
  }

  const HomeProcess home;

 private:
  struct Entry {
    explicit Entry(Task<> work) : task(std::move(work)) { detail::TaskAccess::start(task, fiber); }

    detail::Fiber fiber;
    Task<> task;
  };
  /// They are destroyed without the mutex, because the locals of a task may add another.
  using Entries = std::list<Entry>;

  void serve() {
    Entries running;
    for (;;) {
      std::unique_lock lock{mutex_};
      if (stopped_) return;
      running.splice(running.end(), arrivals_);
      if (changed_.is_set()) changed_ = Event{};
      const Event changed = changed_;
      lock.unlock();

      const Wait for_a_change{.event = &changed};
      detail::Fiber doorman;
      doorman.wait = &for_a_change;
      std::vector<detail::Fiber*> waiting{&doorman};
      for (auto entry = running.begin(); entry != running.end();) {
        if (detail::advance(entry->fiber, home)) {
          detail::TaskAccess::result(entry->task);
          entry = running.erase(entry);
        } else {
          detail::collect_waiting((entry++)->fiber, waiting);
        }
      }
      detail::sleep_for_any(waiting);
    }
  }

  std::mutex mutex_;
  Entries arrivals_;
  Event changed_;
  bool stopped_ = false;
  std::thread thread_;
};

Errands::Errands() : thread_(std::make_unique<Thread>()) {}

Errands::~Errands() {
  stop();
  if (thread_->home.is_inherited()) leave_alone(std::move(thread_));
}

void Errands::spawn(Task<> task) { thread_->add(std::move(task)); }

Task<> Errands::run(Task<> task, const Event& interrupt) {
  const Errand<> errand = start(std::move(task));
  co_await wait({.event = &errand.done(), .interrupt = &interrupt});
  if (!errand.done().is_set()) throw ResourceError{"the wait for work of Troth's own was interrupted"};
  errand.result();
}

void Errands::stop() { thread_->stop(); }

}  // namespace troth
