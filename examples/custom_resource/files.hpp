#pragma once

// A resource of files that appear in their folder only when the transaction commits.

#include <troth/enlistment.hpp>
#include <troth/resource.hpp>

#include <filesystem>
#include <mutex>

// [resource]
class Files final : public troth::Resource {
 public:
  class Session {
   public:
    explicit Session(troth::Enlistment enlistment) : enlistment_(std::move(enlistment)) {}
    void write(const std::string& name, const std::string& content) const;

   private:
    troth::Enlistment enlistment_;
  };

  Files(troth::ResourceContext context, const std::filesystem::path& folder);

  std::unique_ptr<troth::Branch> begin(troth::BranchContext context) override;
  troth::Task<troth::Scan> scan(const troth::ScanRequest& request) override;
  troth::Task<troth::Ending> commit(const troth::Xid& xid) override;
  troth::Task<troth::Ending> rollback(const troth::Xid& xid) override;

 private:
  std::filesystem::path folder_;
  std::mutex finishing_;
};
// [end]
