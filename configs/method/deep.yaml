# Deep h-PMD: search in a learned model, a neural critic on replay. These are the schema's defaults.
method: deep
