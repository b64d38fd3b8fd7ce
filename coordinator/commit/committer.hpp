#pragma once

#include "coordinator/commit/transaction.hpp"
#include "coordinator/protocol/commit.hpp"

#include <string>
#include <vector>

namespace troth::detail {

/// Carries out the commands of protocol::Commit for one transaction, whose branches it has to itself.
class Committer {
 public:
  /// Sets `needs_recovery` if it leaves work behind, also by being abandoned.
  Committer(const CommitContext& context, Transaction& transaction, const std::vector<Enlisted*>& branches,
            bool& needs_recovery);
  Committer(const Committer&) = delete;
  Committer& operator=(const Committer&) = delete;
  ~Committer();

  Task<Completion> commit();

 private:
  struct Member {
    Enlisted* enlisted;
    Work work{};
    std::optional<std::string> receipt{};  ///< Set once it has prepared, or has carried the decision.
    std::exception_ptr error{};            ///< Its first.
  };

  Task<> carry_out(protocol::Command command, protocol::Reply& reply);
  Task<protocol::Reply> tell_branch(protocol::Verb verb, Member& member);
  Task<protocol::Reply> tell_journal(protocol::Verb verb);
  Task<protocol::Reply> finish(Member& member, Ending intent);
  Task<> commit_alone(Branch& branch);
  Task<> admit();
  Task<> decide(Member* carrier);
  Task<> record_vote();
  Task<protocol::Reply> await_caller();
  Task<> record_word();
  void note_error(protocol::Command command, const std::exception_ptr& error);
  void hand_over();

  [[nodiscard]] static Participant participant_of(const Member& member);
  [[nodiscard]] Decision decision(Ending intent);
  [[nodiscard]] std::exception_ptr explain();
  [[nodiscard]] std::exception_ptr explain_caller();

  const CommitContext& context_;
  Transaction& transaction_;
  bool& needs_recovery_;
  std::vector<Member> members_;
  protocol::Commit protocol_;
  std::exception_ptr journal_error_;
  std::chrono::sys_time<Duration> decided_at_{};
  bool decided_ = false;
  bool finished_ = false;
  // Only a service's part has these.
  std::optional<Decision> vote_;  // Once it is durable.
  Ending word_ = Ending::unknown;
};

}  // namespace troth::detail
