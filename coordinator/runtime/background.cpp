#include "coordinator/runtime/background.hpp"

#include "coordinator/tasks/asio_driver.hpp"

#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/io_context.hpp>

#include <thread>

namespace troth::detail {

struct Background::Loop {
  boost::asio::io_context context{1};
  boost::asio::executor_work_guard<boost::asio::io_context::executor_type> busy{context.get_executor()};
  std::jthread thread{[this] { context.run(); }};
};

Background::Background() : loop_(std::make_unique<Loop>()) {}

Background::~Background() { stop(); }

void Background::spawn(Task<> task) {
  const std::lock_guard lock{mutex_};
  if (loop_) detail::spawn(loop_->context.get_executor(), std::move(task));
}

void Background::stop() {
  std::unique_lock lock{mutex_};
  const std::unique_ptr<Loop> loop = std::move(loop_);
  lock.unlock();
  if (loop) loop->context.stop();
}

}  // namespace troth::detail
