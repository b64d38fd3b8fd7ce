#include "base/tasks/driver.hpp"

#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <algorithm>
#include <span>

namespace troth::detail {
namespace {

using Clock = std::chrono::steady_clock;

/// Lets another thread end this thread's poll.
class Doorbell final : public Waker {
 public:
  Doorbell() = default;
  Doorbell(const Doorbell&) = delete;
  Doorbell& operator=(const Doorbell&) = delete;
  ~Doorbell() = default;

  /// It can still be used afterwards.
  void close() noexcept {
    if (descriptor_ >= 0 && !home_.is_inherited()) ::close(descriptor_);
    descriptor_ = -1;
  }

  int descriptor() {
    // A forked child must not share the descriptor, or each process could take the other's wake-up. Nor may
    // it close that number, which a daemon has closed already, and may have used again.
    if (descriptor_ >= 0 && !home_.is_inherited()) return descriptor_;
    descriptor_ = ::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    home_ = {};
    return descriptor_;
  }

  void wake() noexcept override { ::eventfd_write(descriptor_, 1); }

  void silence() const noexcept {
    eventfd_t rings = 0;
    ::eventfd_read(descriptor_, &rings);
  }

 private:
  int descriptor_ = -1;
  HomeProcess home_;
};

std::span<Fiber> children_of(const Fiber& fiber) { return {fiber.children, fiber.child_count}; }

/// One entry for each fiber. poll ignores those with no descriptor.
std::vector<pollfd> descriptors_of(const std::vector<Fiber*>& waiting) {
  std::vector<pollfd> descriptors;
  descriptors.reserve(waiting.size() + 1);
  for (const Fiber* fiber : waiting) {
    const auto events = static_cast<short>(fiber->wait->or_writable ? POLLIN | POLLOUT : POLLIN);
    descriptors.push_back({fiber->wait->descriptor, events, 0});
  }
  return descriptors;
}

/// A signal, or a shortage of kernel memory, only ends it early. The caller looks again.
void poll_until(std::vector<pollfd>& descriptors, Deadline deadline) {
  const auto left = std::max(deadline - Clock::now(), Clock::duration::zero());
  const auto seconds = std::chrono::duration_cast<std::chrono::seconds>(left);
  const timespec timeout{seconds.count(), std::chrono::nanoseconds{left - seconds}.count()};
  ::ppoll(descriptors.data(), descriptors.size(), deadline == no_deadline ? nullptr : &timeout, nullptr);
}

bool is_set(const Event* event) { return event != nullptr && event->is_set(); }

void end_finished_waits(const std::vector<Fiber*>& waiting, const std::vector<pollfd>& polled) {
  const Deadline now = Clock::now();
  for (std::size_t i = 0; i < waiting.size(); ++i) {
    Fiber& fiber = *waiting[i];
    if (polled[i].revents != 0 || is_set(fiber.wait->event)) {
      fiber.woken = Woken::ready;
    } else if (is_set(fiber.wait->interrupt)) {
      fiber.woken = Woken::interrupted;
    } else if (fiber.wait->deadline <= now) {
      fiber.woken = Woken::timed_out;
    } else {
      continue;
    }
    fiber.wait = nullptr;
  }
}

}  // namespace

void collect_waiting(Fiber& fiber, std::vector<Fiber*>& waiting) {
  if (fiber.wait != nullptr) waiting.push_back(&fiber);
  for (Fiber& child : children_of(fiber)) collect_waiting(child, waiting);
}

void sleep_for_any(const std::vector<Fiber*>& waiting) {
  // With no descriptor left for the doorbell, a commit in progress must still go on.
  constexpr Duration nap_without_doorbell{1};
  // A manager in a global still waits when the thread-local objects of the main thread have been destroyed.
  static_assert(std::is_trivially_destructible_v<Doorbell>);
  thread_local Doorbell doorbell;
  thread_local const std::unique_ptr<Doorbell, void (*)(Doorbell*)> closer{
      &doorbell, [](Doorbell* own) { own->close(); }};

  std::vector<pollfd> descriptors = descriptors_of(waiting);
  descriptors.push_back({doorbell.descriptor(), POLLIN, 0});
  Deadline deadline = earliest_deadline(waiting);
  if (descriptors.back().fd < 0) deadline = std::min(deadline, after(nap_without_doorbell));
  {
    const Subscription subscription{waiting, doorbell};
    poll_until(descriptors, deadline);
  }
  if (descriptors.back().revents != 0) doorbell.silence();
  end_finished_waits(waiting, descriptors);
}

bool advance(Fiber& fiber, const HomeProcess& home) {
  while (fiber.innermost) {
    home.refuse_if_inherited("unfinished call");
    if (fiber.wait != nullptr) return false;
    bool children_finished = true;
    for (Fiber& child : children_of(fiber)) children_finished &= advance(child, home);
    if (!children_finished) return false;
    fiber.child_count = 0;
    fiber.innermost.resume();
  }
  return true;
}

std::vector<Fiber*> waiting_fibers(Fiber& root) {
  std::vector<Fiber*> waiting;
  collect_waiting(root, waiting);
  return waiting;
}

Deadline earliest_deadline(const std::vector<Fiber*>& waiting) {
  Deadline earliest = no_deadline;
  for (const Fiber* fiber : waiting) earliest = std::min(earliest, fiber->wait->deadline);
  return earliest;
}

void check_waits(const std::vector<Fiber*>& waiting) {
  std::vector<pollfd> descriptors = descriptors_of(waiting);
  poll_until(descriptors, Deadline{});
  end_finished_waits(waiting, descriptors);
}

bool drive_until(Fiber& fiber, const bool& is_parked) {
  fiber.may_block = true;
  const HomeProcess home;
  while (!advance(fiber, home)) {
    if (is_parked) return false;
    sleep_for_any(waiting_fibers(fiber));
  }
  return true;
}

void drive(Fiber& fiber) { drive_until(fiber, false); }

}  // namespace troth::detail
