#pragma once

#include "coordinator/commit/transaction.hpp"

namespace troth::detail {

/// The right of a batch, or of a lone transaction, to keep others of its kind waiting. It ends with this.
class Precedence {
 public:
  explicit Precedence(Event ended) : ended_(std::move(ended)) {}
  Precedence(const Precedence&) = delete;
  Precedence& operator=(const Precedence&) = delete;
  ~Precedence() { ended_.set(); }

 private:
  Event ended_;
};

/// A transaction that waits for a batch. Its caller may leave at any time, so this owns what the batch reads.
struct Member {
  struct Call {
    Resource* resource;
    std::shared_ptr<const PostponedCall> call;
  };

  std::shared_ptr<Transaction> transaction;
  std::vector<Resource*> resources;  ///< In the order of their first use.
  std::vector<Call> calls{};
  std::size_t bytes = 0;

  /// Once it is set, the rest is the caller's.
  Event settled{};
  std::optional<Completion> completion{};  ///< Nothing if it is to commit alone.
  std::unique_ptr<Precedence> precedence{};
};

using Members = std::vector<std::shared_ptr<Member>>;

}  // namespace troth::detail
