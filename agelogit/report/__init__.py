"""Tables and pages to publish. The pages need the extra ``report``."""
