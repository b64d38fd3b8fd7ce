#include "journal/postgres/group_writer.hpp"

namespace troth::journal {

struct GroupWriter::Group {
  RunId run;
  std::vector<Statement> statements{};
  bool was_written = false;
  std::exception_ptr error{};
  Event done{};
};

/// The first to join a group has it written, once the group before has been.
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
  if (leads) {
    Task<> writing = write_group(Lead{group.get(), Release{this, group}});
    co_await link_.errands().run(std::move(writing));
  }
  if (!group->done.is_set()) co_await wait({.event = &group->done});
  if (!group->was_written) {
    if (group->error) std::rethrow_exception(group->error);
    throw ResourceError{"a write to the journal was abandoned"};
  }
}

void GroupWriter::close(const Group& group) {
  const std::lock_guard lock{mutex_};
  if (open_group_.get() == &group) open_group_ = nullptr;
}

void GroupWriter::Release::operator()(Group* group) const {
  writer->close(*group);
  group->done.set();
}

Task<> GroupWriter::write_group(Lead lead) {
  const Lead group = std::move(lead);  // It ends with the task, and not with its frame.
  const Semaphore::Permit turn = co_await writing_.acquire();
  close(*group);
  try {
    co_await link_.transact(std::move(group->statements), Commit::synchronous);
    group->was_written = true;
  } catch (...) {
    group->error = std::current_exception();
  }
}

}  // namespace troth::journal
