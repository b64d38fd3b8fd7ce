#pragma once

#include "coordinator/batches/member.hpp"
#include "coordinator/protocol/batch.hpp"

namespace troth::detail {

/// Carries out the attempts of protocol::Batch, each as one transaction, and tells every member how it ended.
class BatchRunner {
 public:
  BatchRunner(const CommitContext& context, Members members, std::unique_ptr<Precedence> precedence)
      : context_(context),
        members_(std::move(members)),
        precedence_(std::move(precedence)),
        causes_(members_.size()),
        protocol_(members_.size()) {}

  /// Ends when all members are settled. Does not throw.
  Task<> run();

  /// Whether a resource sent all members away at once.
  [[nodiscard]] bool could_not_share() const { return could_not_share_; }

 private:
  using Places = std::vector<protocol::Batch::Place>;
  using Findings = std::vector<protocol::Batch::Finding>;

  Task<protocol::Batch::End> attempt(Transaction& batch, const Places& places);
  Task<> try_everywhere(Transaction& batch, const Places& places, Findings& findings);
  Task<> try_on(Transaction& batch, Enlisted& enlisted, const Places& places, Findings& findings);
  [[nodiscard]] std::vector<BatchShare> shares_on(const Resource& resource, const Places& places) const;
  [[nodiscard]] protocol::Batch::End end_for(const Places& places) const;
  void announce(Transaction& batch, const Places& places, protocol::Batch::End end);
  void settle(Transaction& batch, const protocol::Batch::Verdict& verdict);
  [[nodiscard]] std::exception_ptr shared_error(Transaction& batch, Transaction& member) const;

  const CommitContext& context_;
  Members members_;
  std::unique_ptr<Precedence> precedence_;
  std::vector<Cause> causes_;  // Of each member's latest finding.
  protocol::Batch protocol_;
  Completion completion_;  // Of the latest attempt.
  bool could_not_share_ = false;
};

}  // namespace troth::detail
