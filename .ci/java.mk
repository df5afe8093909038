# Puts each transform's graph through what Beam's Java runners do to it. Needs a JDK 17 and Maven.
JAVA_LIB := .cache/java/lib

.PHONY: test-java
test-java: $(VENV)/installed-test $(JAVA_LIB)/copied
	BEAM_JAVA_LIB=$(abspath $(JAVA_LIB)) timeout 1200 $(BIN)/python -m pytest tests/java $(PYTEST_ARGS)

$(JAVA_LIB)/copied: tests/java/pom.xml
	@command -v javac >/dev/null && command -v mvn >/dev/null || \
		{ echo "A JDK and Maven are needed: try 'apt-get install default-jdk-headless maven'." >&2; exit 1; }
	rm -rf $(@D)
	timeout 900 mvn --batch-mode --quiet --file $< dependency:copy-dependencies \
		-DoutputDirectory=$(abspath $(@D))
	touch $@
