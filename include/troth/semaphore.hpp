#pragma once

#include <troth/task.hpp>

#include <cstddef>
#include <list>
#include <memory>
#include <mutex>

namespace troth {

/// A count of permits that tasks wait for, first come first served. Thread-safe.
/// It must outlive its permits and its waiters.
class Semaphore {
  struct GiveBack {
    void operator()(Semaphore* semaphore) const noexcept { semaphore->give_back(); }
  };

 public:
  /// Goes back to the semaphore when it is destroyed or reset. Null if none was granted.
  using Permit = std::unique_ptr<Semaphore, GiveBack>;

  explicit Semaphore(std::size_t permits) : free_(permits) {}

  /// Gives a null permit if the deadline passes, or `interrupt` is set, before one is free.
  Task<Permit> acquire(Deadline deadline = no_deadline, const Event* interrupt = nullptr);
  /// Gives a null permit if none is free now.
  [[nodiscard]] Permit try_acquire();

 private:
  class Waiter;
  struct Place {
    Event granted;
    Deadline deadline;
    const Event* interrupt;
  };
  void give_back() noexcept;

  std::mutex mutex_;
  std::size_t free_;
  std::list<Place> waiters_;
};

}  // namespace troth
