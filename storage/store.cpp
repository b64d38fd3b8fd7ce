#include "storage/store.hpp"

namespace troth::storage {
namespace {

constexpr Duration first_reopen_pause{20};
constexpr Duration longest_reopen_pause{1000};

}  // namespace

/// The batches that share one write.
struct Store::Group {
  Batch batch;
  bool sync = false;
  bool awaited = false;
  std::exception_ptr error;
  Event done;
};

Store::Store(const std::filesystem::path& path, Format format, Access access)
    : folder_(path, std::move(format), access),
      read_only_(access == Access::read_only),
      pending_(std::make_shared<Group>()) {
  try {
    database_.emplace(folder_, read_only_, env_);
  } catch (const ResourceError& error) {
    throw ConfigError{error.what()};
  }
  folder_.finish_creating();
  if (!read_only_) writer_ = std::thread{[this] { serve(); }};
}

Store::~Store() {
  if (read_only_) return;
  {
    const std::lock_guard lock{mutex_};
    closing_ = true;
  }
  changed_.notify_one();
  writer_.join();
  std::unique_lock lock{mutex_};
  if (!pending_->batch.empty()) write_pending(lock);
}

void Store::refuse_if_inherited() const {
  home_.refuse_if_inherited(folder_.kind(), folder_.path().native());
}

void Store::throw_if_failed() const {
  refuse_if_inherited();
  const std::lock_guard lock{mutex_};
  if (failure_) std::rethrow_exception(failure_);
}

void Store::check_writable() const {
  if (read_only_) throw IllegalState{folder_.title() + " is open read-only"};
  throw_if_failed();
}

Store::Ticket Store::submit(Batch batch) {
  refuse_if_inherited();
  if (read_only_) check_writable();
  const std::lock_guard lock{mutex_};
  if (failure_) {
    auto refused = std::make_shared<Group>();
    refused->error = std::make_exception_ptr(Refusal{failure_});
    refused->done.set();
    return refused;
  }
  pending_->batch.insert(pending_->batch.end(), std::make_move_iterator(batch.begin()),
                         std::make_move_iterator(batch.end()));
  pending_->sync = true;
  return pending_;
}

void Store::write_lazily(Change change) {
  refuse_if_inherited();
  const std::lock_guard lock{mutex_};
  if (!failure_ && !read_only_) pending_->batch.push_back(std::move(change));
}

Task<> Store::durable(Ticket ticket) {
  refuse_if_inherited();
  const bool here = co_await may_block();
  {
    std::unique_lock lock{mutex_};
    if (ticket == pending_) {
      ticket->awaited = true;
      // A lone caller writes for itself, and saves two changes of thread.
      if (!writing_) here ? write_pending(lock) : changed_.notify_one();
    }
  }
  if (!ticket->done.is_set()) co_await wait({.event = &ticket->done});
  if (ticket->error) std::rethrow_exception(ticket->error);
}

Task<> Store::flush() {
  refuse_if_inherited();
  Ticket last;
  {
    const std::lock_guard lock{mutex_};
    last = pending_->batch.empty() ? writing_ : pending_;
  }
  if (last) co_await durable(last);
  throw_if_failed();
}

void Store::write_pending(std::unique_lock<std::mutex>& lock) {
  const Ticket group = writing_ = std::exchange(pending_, std::make_shared<Group>());
  lock.unlock();
  try {
    database_->write(group->batch, group->sync);
  } catch (...) {
    group->error = std::current_exception();
  }
  lock.lock();
  writing_ = nullptr;
  if (group->error) {
    failure_ = group->error;
    const Ticket next = std::exchange(pending_, std::make_shared<Group>());
    next->error = std::make_exception_ptr(Refusal{failure_});
    next->done.set();
  }
  if (failure_ || pending_->awaited) changed_.notify_one();
  lock.unlock();
  group->done.set();
  lock.lock();
}

void Store::serve() {
  std::unique_lock lock{mutex_};
  while (!closing_) {
    if (failure_) {
      reopen(lock);
    } else if (pending_->awaited && !writing_) {
      write_pending(lock);
    } else {
      changed_.wait(lock);
    }
  }
}

void Store::reopen(std::unique_lock<std::mutex>& lock) {
  for (Duration pause = first_reopen_pause; failure_; pause = std::min(pause * 2, longest_reopen_pause)) {
    if (changed_.wait_for(lock, pause, [&] { return closing_; })) return;
    lock.unlock();
    std::exception_ptr failure;
    try {
      const std::lock_guard alone{reopening_};
      database_.reset();
      database_.emplace(folder_, false, env_);
    } catch (...) {
      failure = std::current_exception();
    }
    lock.lock();
    failure_ = failure;
  }
}

std::shared_lock<std::shared_mutex> Store::start_reading() const {
  throw_if_failed();  // First, so as not to wait for a reopening on a bad disk.
  std::shared_lock lock{reopening_};
  throw_if_failed();
  return lock;
}

std::optional<std::string> Store::get(std::string_view key) const {
  const auto lock = start_reading();
  return database_->get(key);
}

void Store::scan(std::string_view prefix, const Visitor& visit, std::string_view from) const {
  const auto lock = start_reading();
  database_->scan(prefix, from, visit);
}

}  // namespace troth::storage
