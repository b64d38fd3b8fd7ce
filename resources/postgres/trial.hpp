#pragma once

#include "resources/postgres/exchange.hpp"
#include "resources/postgres/server.hpp"

namespace troth::postgres {

/// Runs the shares of a batch's members in one round trip, and keeps each from the next.
///
/// After a member its deferred constraints are checked. If it may have run code of the user's, such as a
/// trigger, the session is swept as it would be after a commit.
class Trial {
 public:
  Trial(Server& server, Tenure& tenure, Exchange& exchange, Footprint& footprint)
      : server_(server), tenure_(tenure), exchange_(exchange), footprint_(footprint) {}

  void begin_share(bool is_kept) { shares_.push_back({is_kept}); }
  /// One that needs no vouching is Troth's own.
  void add(Request request, std::optional<std::size_t> rows);

  /// As Branch::try_shares.
  Task<std::vector<BatchFinding>> run(Duration patience);

 private:
  struct Step {
    std::size_t place;  // Among the requests.
    std::optional<std::size_t> rows;
    std::size_t checkpoint_before;  // The place of the latest.
  };
  struct Part {
    bool is_kept;
    std::vector<Pending> statements{};
    std::vector<Step> steps{};  // The user's statements, once they are among the requests.
    std::size_t start = 0;      // The requests from here to `end` fail only through its fault.
    std::size_t end = 0;
    std::size_t checkpoint_after_undoing = 0;
    bool follows_work = false;
  };

  [[nodiscard]] Connection& connection() const { return tenure_.connection<Connection>(); }
  Task<CatalogFacts> learn_facts();
  [[nodiscard]] bool can_share(const CatalogFacts& facts) const;
  [[nodiscard]] bool expects_no_code() const;
  [[nodiscard]] std::vector<Request> script(const CatalogFacts& facts);
  void add_statements(std::vector<Request>& requests, Part& share);
  void add_checkpoint(std::vector<Request>& requests);
  void add_sweep(std::vector<Request>& requests);
  [[nodiscard]] Limits limits() const;
  [[nodiscard]] bool has_strayed(const Part& share, const Step& step,
                                 const std::vector<Reply>& replies) const;
  [[nodiscard]] BatchFinding finding_for(const Part& share, const std::vector<Request>& requests,
                                         const std::vector<Reply>& replies) const;
  void check_assumptions(const CatalogFacts& assumed, const CatalogFacts& found);

  Server& server_;
  Tenure& tenure_;
  Exchange& exchange_;
  Footprint& footprint_;
  std::vector<Part> shares_;
  Duration patience_{};
  Deadline::duration took_{};  // The round trip.
  std::size_t latest_checkpoint_ = 0;
  bool sweeps_ = true;
};

}  // namespace troth::postgres
