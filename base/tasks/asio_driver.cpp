#include "base/tasks/asio_driver.hpp"

#include "base/tasks/driver.hpp"

#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/strand.hpp>

#include <list>

namespace troth::detail {
namespace {

namespace asio = boost::asio;

/// Watches a descriptor that belongs to someone else, and so must not close it.
class Watch {
 public:
  explicit Watch(const asio::any_io_executor& executor) : descriptor_(executor) {}
  Watch(const Watch&) = delete;
  Watch& operator=(const Watch&) = delete;
  ~Watch() { descriptor_.release(); }

  template <class Handler>
  void start(const Wait& wait, const Handler& handler) {
    boost::system::error_code error;
    descriptor_.assign(wait.descriptor, error);  // If this fails, the waits below complete at once.
    descriptor_.async_wait(asio::posix::descriptor_base::wait_read, handler);
    if (wait.or_writable) descriptor_.async_wait(asio::posix::descriptor_base::wait_write, handler);
  }

 private:
  asio::posix::stream_descriptor descriptor_;
};

/// Lives as long as Asio holds one of its handlers. The timer is always pending, so there is one.
class Operation final : public Waker, public std::enable_shared_from_this<Operation> {
 public:
  Operation(const asio::any_io_executor& executor, Task<> task)
      : strand_(asio::make_strand(executor)), timer_(strand_), task_(std::move(task)) {
    TaskAccess::start(task_, fiber_);
  }

  ~Operation() {
    if (home_.is_inherited()) leave_alone(std::make_shared<Task<>>(std::move(task_)));
  }

  void start() {
    asio::post(strand_, [self = shared_from_this()] { self->step(); });
  }

  void interject(void (*call)()) {
    asio::post(strand_, [self = shared_from_this(), call] {
      if (self->fiber_.innermost) call();
    });
  }

  void wake() noexcept override {
    asio::post(strand_, [weak = weak_from_this(), round = round_] {
      if (const auto self = weak.lock()) self->woken(round);
    });
  }

 private:
  void woken(std::uint64_t round) {
    if (round != round_) return;
    subscription_.reset();
    ++round_;
    watches_.clear();
    timer_.cancel();
    check_waits(waiting_fibers(fiber_));
    step();
  }

  void step() {
    if (advance(fiber_, home_)) {
      TaskAccess::result(task_);
      return;
    }
    const std::vector<Fiber*> waiting = waiting_fibers(fiber_);
    const auto handler = [self = shared_from_this(), round = round_](const boost::system::error_code&) {
      self->woken(round);
    };
    for (const Fiber* fiber : waiting) {
      if (fiber->wait->descriptor >= 0) watches_.emplace_back(strand_).start(*fiber->wait, handler);
    }
    timer_.expires_at(earliest_deadline(waiting));
    timer_.async_wait(handler);
    subscription_.emplace(waiting, *this);
  }

  HomeProcess home_;
  asio::any_io_executor strand_;
  asio::steady_timer timer_;
  Fiber fiber_;
  Task<> task_;
  std::uint64_t round_ = 0;  // Tells the handlers of earlier waits that they are stale.
  std::list<Watch> watches_;
  std::optional<Subscription> subscription_;
};

}  // namespace

std::function<void(void (*)())> spawn(const asio::any_io_executor& executor, Task<> task) {
  const auto operation = std::make_shared<Operation>(executor, std::move(task));
  operation->start();
  return [weak = std::weak_ptr{operation}](void (*call)()) {
    if (const auto running = weak.lock()) running->interject(call);
  };
}

}  // namespace troth::detail
