#pragma once

#include "resources/service/link.hpp"
#include "resources/service/tally.hpp"

namespace troth::service {

/// One transaction's calls to one service, and the parts that those have begun there.
class ServiceBranch final : public Branch {
 public:
  ServiceBranch(Resource& resource, BranchContext context, Link& link)
      : Branch(resource, std::move(context)), link_(link) {}

  struct Issued {
    std::uint64_t number;
    std::string token;
    Deadline deadline;
  };
  [[nodiscard]] Issued issue_token();
  void take_receipt(std::uint64_t call, std::string_view text);

  [[nodiscard]] std::exception_ptr failure() override;
  [[nodiscard]] bool seems_to_have_written() const override;

  Task<> set_savepoint(std::size_t depth) override;
  Task<> rollback_to_savepoint(std::size_t depth) override;
  Task<> release_savepoint(std::size_t depth) override;

  Task<Work> end_work() override;
  Task<std::string> prepare() override;
  Task<> commit_one_phase() override;
  Task<> rollback() override;
  Task<Ending> commit_prepared() override { return finish(Ending::committed); }
  Task<Ending> rollback_prepared() override { return finish(Ending::rolled_back); }

 private:
  [[nodiscard]] std::exception_ptr error_for(const std::string& what, const calls::Failure& failure) const;
  [[nodiscard]] calls::Account open_receipt(std::uint64_t call, std::string_view text);
  [[nodiscard]] wire::Request request_for(wire::Action action, const std::string& part) const;
  Task<> ask_for_votes(bool only_if_read);
  Task<> ask_for_vote(const std::string& part, bool only_if_read);
  Task<> undo(const std::string& part, std::uint64_t from);
  Task<Ending> finish(Ending word);
  Task<> finish_part(std::string part, Ending word, Ending& ending);

  Link& link_;
  Tally tally_;
  Deadline deadline_ = no_deadline;
  std::map<std::uint64_t, std::string> secrets_;  // Of each unanswered call. The link's may change meanwhile.
  std::map<std::string, calls::Vote::Kind> votes_;
  std::exception_ptr failure_;
};

}  // namespace troth::service
