#include "journal/postgres/group_writer.hpp"

namespace troth::journal {

struct GroupWriter::Group {
  RunId run;
  std::vector<Statement> statements{};
  std::exception_ptr error{};
  Event done{};
};

/// The first to join a group writes it, once the group before has been written.
Task<> GroupWriter::write(RunId run, Statement statement) {
  std::shared_ptr<Group> group;
  bool leads = false;
  {
    const std::lock_guard lock{mutex_};
    leads = !open_group_ || open_group_->run != run;
    if (leads) open_group_ = std::make_shared<Group>(Group{run});
    group = open_group_;
    group->statements.push_back(std::move(statement));
  }
  if (!leads) {
    co_await wait({.event = &group->done});
    if (group->error) std::rethrow_exception(group->error);
    co_return;
  }

  const auto close = [this](Group* closed) {
    const std::lock_guard lock{mutex_};
    if (open_group_.get() == closed) open_group_ = nullptr;
  };
  const auto release = [close](Group* ended) {
    close(ended);
    ended->done.set();
  };
  group->error = std::make_exception_ptr(ResourceError{"a write to the journal was abandoned"});
  const std::unique_ptr<Group, decltype(release)> followers{group.get(), release};
  const Semaphore::Permit turn = co_await writing_.acquire();
  close(group.get());
  try {
    co_await link_.transact(std::move(group->statements), Commit::synchronous);
    group->error = nullptr;
  } catch (...) {
    group->error = std::current_exception();
    throw;
  }
}

}  // namespace troth::journal
