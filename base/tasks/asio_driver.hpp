#pragma once

#include <troth/task.hpp>

#include <boost/asio/any_io_executor.hpp>

namespace troth::detail {

/// Drives a task on an Asio executor, and never blocks it. The task must not throw.
/// If the execution context is destroyed first, the task is abandoned.
/// Returns a function that runs a call on that executor, if the task has not ended by then.
std::function<void(void (*)())> spawn(const boost::asio::any_io_executor& executor, Task<> task);

}  // namespace troth::detail
