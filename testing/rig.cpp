#include "testing/rig.hpp"

#include <spdlog/logger.h>

#include <algorithm>
#include <map>
#include <mutex>

namespace troth::testing {
namespace {

const std::string subject_name = "subject";

/// A writer that keeps nothing.
class Partner final : public Resource {
  class Vote final : public Branch {
   public:
    using Branch::Branch;
    Task<Work> end_work() override { co_return Work{.server = "partner"}; }
    Task<std::string> prepare() override {
      if (!yes) throw Refusal{std::make_exception_ptr(Error{"the partner voted no"})};
      co_return "";
    }
    Task<> rollback() override { co_return; }

    bool yes = true;
  };

 public:
  struct Session {
    void vote(bool yes) const {
      enlistment.call<Vote>([&](Vote& branch) { branch.yes = yes; });
    }
    Enlistment enlistment;
  };

  using Resource::Resource;
  [[nodiscard]] std::unique_ptr<Branch> begin(BranchContext context) override {
    return std::make_unique<Vote>(*this, std::move(context));
  }
  Task<Scan> scan(const ScanRequest& /*request*/) override { co_return Scan{.server = "partner"}; }
  Task<Ending> commit(const Xid& /*xid*/) override { co_return Ending::committed; }
  Task<Ending> rollback(const Xid& /*xid*/) override { co_return Ending::rolled_back; }
};

template <class Key, class Record>
std::vector<Record> values_of(const std::map<Key, Record>& records) {
  std::vector<Record> values;
  values.reserve(records.size());
  for (const auto& entry : records) values.push_back(entry.second);
  return values;
}

}  // namespace

struct Rig::Memory {
  enum class Stop { never, before_decision, after_decision };

  std::mutex mutex;
  std::map<RunId, Run> runs;
  std::map<TransactionId, Decision> decisions;
  std::map<std::tuple<TransactionId, std::string, std::uint64_t>, Note> notes;
  Decision latest;
  Stop stop = Stop::never;
};

class Rig::MemoryJournal final : public Journal {
 public:
  explicit MemoryJournal(Memory& memory) : memory_(memory) {}

  Task<> record(const Run& run) override {
    const std::lock_guard lock{memory_.mutex};
    memory_.runs[run.id] = run;
    co_return;
  }
  Task<> record(const Decision& decision) override {
    const std::lock_guard lock{memory_.mutex};
    const Memory::Stop stop = std::exchange(memory_.stop, Memory::Stop::never);
    memory_.latest = decision;
    if (stop != Memory::Stop::before_decision) memory_.decisions[decision.transaction] = decision;
    if (stop != Memory::Stop::never) throw ResourceError{"the kit stopped the commit"};
    co_return;
  }
  Task<> record(const Intervention& /*intervention*/) override { co_return; }
  void forget(RunId /*run*/) override {}
  void forget(const TransactionId& transaction) override {
    const std::lock_guard lock{memory_.mutex};
    memory_.decisions.erase(transaction);
  }
  Task<std::vector<Intervention>> interventions() override { co_return std::vector<Intervention>{}; }
  Task<std::vector<Run>> runs() override {
    const std::lock_guard lock{memory_.mutex};
    co_return values_of(memory_.runs);
  }
  Task<std::vector<Decision>> decisions() override {
    const std::lock_guard lock{memory_.mutex};
    co_return values_of(memory_.decisions);
  }

  Task<> add_note(const Note& note) override {
    const std::lock_guard lock{memory_.mutex};
    memory_.notes[{note.transaction, note.resource, note.number}] = note;
    co_return;
  }
  Task<> amend_note(const Note& note) override {
    const std::lock_guard lock{memory_.mutex};
    const auto known = memory_.notes.find({note.transaction, note.resource, note.number});
    if (known != memory_.notes.end()) known->second = note;
    co_return;
  }
  Task<> remove_notes(const std::vector<Note>& notes) override {
    const std::lock_guard lock{memory_.mutex};
    for (const Note& note : notes) memory_.notes.erase({note.transaction, note.resource, note.number});
    co_return;
  }
  Task<std::vector<Note>> notes(const std::optional<TransactionId>& transaction) override {
    const std::lock_guard lock{memory_.mutex};
    std::vector<Note> notes = values_of(memory_.notes);
    if (transaction) std::erase_if(notes, [&](const Note& note) { return note.transaction != *transaction; });
    co_return notes;
  }

 private:
  Memory& memory_;
};

Rig::Rig(const Subject& subject) : subject_(subject), memory_(std::make_unique<Memory>()) { restart(); }

Rig::~Rig() = default;

void Rig::restart() {
  manager_.reset();
  const ManagerOptions options{
      .name = "kit", .logger = std::make_shared<spdlog::logger>("silent"), .background_recovery = false};
  manager_ = std::make_unique<Manager>(options, std::make_unique<MemoryJournal>(*memory_));
  subject_.add(*manager_, subject_name);
  manager_->add<Partner>("partner");
}

Resource& Rig::resource() { return manager_->get<Resource>(subject_name); }

int Rig::write() {
  subject_.write(*manager_, subject_name, ++last_key_);
  return last_key_;
}

void Rig::add_partner(bool votes_yes) {
  manager_->current().on(manager_->get<Partner>("partner")).vote(votes_yes);
}

std::ptrdiff_t Rig::count(int key) { return std::ranges::count(subject_.read(*manager_, subject_name), key); }

Rig::Stranded Rig::strand(bool decided) {
  memory_->stop = decided ? Memory::Stop::after_decision : Memory::Stop::before_decision;
  try {
    manager_->run([&](Scope& /*scope*/) {
      write();
      add_partner(true);
    });
  } catch (const InDoubt&) {
    return {last_key_, {memory_->latest.transaction, Xid::branch_for(subject_name)}};
  }
  throw Error{"end_work said that a branch which wrote had not"};
}

Scan Rig::scan() {
  const ScanRequest request;
  return block_on(resource().scan(request));
}

bool Rig::lists(const Xid& xid) {
  return std::ranges::count(scan().prepared, to_string(xid), &PreparedBranch::id) > 0;
}

Participant Rig::participant() const {
  const auto& all = memory_->latest.participants;
  const auto found = std::ranges::find(all, subject_name, &Participant::resource);
  if (found == all.end()) throw Error{"the subject was not prepared"};
  return *found;
}

}  // namespace troth::testing
