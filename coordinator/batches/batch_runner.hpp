#pragma once

#include "coordinator/batches/member.hpp"
#include "coordinator/protocol/batch.hpp"

namespace troth::detail {

/// Carries out the attempts of protocol::Batch, each as one transaction, and tells every member how it ended.
class BatchRunner {
 public:
  /// `on_refusal` is called if a resource says that the members cannot share a commit.
  BatchRunner(const CommitContext& context, Members members, std::unique_ptr<Precedence> precedence,
              std::function<void()> on_refusal)
      : context_(context),
        members_(std::move(members)),
        precedence_(std::move(precedence)),
        on_refusal_(std::move(on_refusal)),
        causes_(members_.size()),
        protocol_(members_.size()) {}

  /// Ends when all members are settled. Does not throw.
  Task<> run();

 private:
  using Places = std::vector<protocol::Batch::Place>;
  using Findings = std::vector<protocol::Batch::Finding>;

  Task<protocol::Batch::End> attempt(Transaction& batch, const Places& places);
  Task<> try_everywhere(Transaction& batch, const Places& places, Findings& findings);
  Task<> try_on(Transaction& batch, Enlisted& enlisted, const Places& places, Findings& findings);
  [[nodiscard]] std::vector<BatchShare> shares_on(const Resource& resource, const Places& places) const;
  [[nodiscard]] protocol::Batch::End end_for(const Places& places, Deadline overdue_at) const;
  void announce(Transaction& batch, const Places& places, protocol::Batch::End end);
  Task<> send_alone_in_turn(std::size_t place, Deadline overdue_at);
  void settle(Transaction& batch, const protocol::Batch::Verdict& verdict);
  [[nodiscard]] std::exception_ptr shared_error(Transaction& batch, Transaction& member) const;

  const CommitContext& context_;
  Members members_;  // Null once settled.
  std::unique_ptr<Precedence> precedence_;
  std::function<void()> on_refusal_;
  std::vector<Cause> causes_;  // Of each member's latest finding.
  protocol::Batch protocol_;
  Completion completion_;  // Of the latest attempt.
};

}  // namespace troth::detail
