# Deep h-PMD: search in a learned model, a neural critic on replay. It has the defaults of every part.
